// Parses the plugin's options. No error here may quote what it was given, since that may be a key.
import { createSecretKey, hkdfSync, type KeyObject } from 'node:crypto'
import { isObject, option, REGISTER_OPTIONS } from '../../shared/checks.js'
import { badOption } from '../../shared/errors.js'
import type { TenantSecretsOptions } from './types.js'

const KEY_BYTES = 32
const ID_BYTES = 6
const CURE = 'Make a key with: openssl rand -base64 32'

export interface Key {
  /** Derived one way, so it can be stored and shown. */
  readonly id: string
  readonly cipherKey: KeyObject
}

function decodeKey (name: string, given: unknown): Buffer {
  const text = typeof given === 'string' ? given.replace(/\s/g, '') : given
  if (text == null || text === '') {
    throw badOption(`${name} is ${text === '' ? 'empty' : text}. Is its environment variable set? ${CURE}`)
  }
  const refuse = (problem: string): Error =>
    badOption(`${name} must be ${KEY_BYTES} random bytes as base64, but ${problem}. ${CURE}`)
  if (typeof text !== 'string') throw refuse('is not a string')
  if (/^(?:[0-9a-f]{2}){16,}$/i.test(text)) throw refuse('is hexadecimal')
  if (!/^[\w+/-]+={0,2}$/.test(text)) throw refuse('has other characters, such as quotes or a comma')
  const bytes = Buffer.from(text, 'base64')
  if (bytes.length !== KEY_BYTES) throw refuse(`has ${bytes.length} bytes`)
  return bytes
}

/** The labels are part of the stored format. */
function deriveKey (bytes: Buffer): Key {
  const derive = (label: string, length: number): Buffer =>
    Buffer.from(hkdfSync('sha256', bytes, '', `fastify-tenancy secrets 1 ${label}`, length))
  return { id: derive('id', ID_BYTES).toString('hex'), cipherKey: createSecretKey(derive('cipher', KEY_BYTES)) }
}

export function parseKeys (options: TenantSecretsOptions): [Key, ...Key[]] {
  // `option.keys` would quote a string.
  if (!isObject(options)) throw badOption('The options of fastify-tenancy/secrets must be an object: { keys: [KEY] }')
  option.keys('The options of fastify-tenancy/secrets', options, ['keys', ...REGISTER_OPTIONS])
  const given: readonly unknown[] = Array.isArray(options.keys) ? options.keys : []
  const keys = Array.from(given, (key, index) => deriveKey(decodeKey(`keys[${index}]`, key)))
  const [first, ...others] = keys
  if (first === undefined) {
    throw badOption(
      `keys must be an array of one or more keys. If they come from an environment variable, is that set? ${CURE}`
    )
  }
  for (const [index, { id }] of keys.entries()) {
    const earlier = keys.findIndex((key) => key.id === id)
    if (earlier < index) throw badOption(`keys[${index}] is the same key as keys[${earlier}]. Give each key once`)
  }
  return [first, ...others]
}
