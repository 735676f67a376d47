// Encrypts with AES-256-GCM. A ciphertext is a stored format: the key's id, a dot, and then in base64url the nonce, the
// encrypted bytes and the tag.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import type { Key } from './keys.js'

const CIPHER = 'aes-256-gcm'
const NONCE_BYTES = 12
const TAG_BYTES = 16
const CIPHERTEXT = /^([0-9a-f]{12})\.([\w-]*)$/

/** What a ciphertext belongs to. It is authenticated as JSON, and decrypting needs exactly the same list. */
export type Binding = ReadonlyArray<string | number | null>

function parse (ciphertext: string): { keyId: string | null, bytes: Buffer } {
  const [, keyId = null, encoded = ''] = CIPHERTEXT.exec(ciphertext) ?? []
  return { keyId, bytes: Buffer.from(encoded, 'base64url') }
}

/** `null` if the text is no ciphertext. */
export const readKeyId = (ciphertext: string): string | null => parse(ciphertext).keyId

export function countPlainBytes (ciphertext: string): number {
  return Math.max(0, parse(ciphertext).bytes.length - NONCE_BYTES - TAG_BYTES)
}

export class Keyring {
  readonly ids: readonly string[]
  readonly #first: Key
  readonly #keys: readonly Key[]

  constructor (keys: readonly [Key, ...Key[]]) {
    this.ids = keys.map(({ id }) => id)
    this.#first = keys[0]
    this.#keys = keys
  }

  encrypt (text: string, binding: Binding): string {
    const nonce = randomBytes(NONCE_BYTES)
    const cipher = createCipheriv(CIPHER, this.#first.cipherKey, nonce, { authTagLength: TAG_BYTES })
    cipher.setAAD(Buffer.from(JSON.stringify(binding)))
    const bytes = Buffer.concat([nonce, cipher.update(text, 'utf8'), cipher.final(), cipher.getAuthTag()])
    return `${this.#first.id}.${bytes.toString('base64url')}`
  }

  /** Returns `undefined` if the key is missing, the ciphertext has been changed, or it has another binding. */
  decrypt (ciphertext: string, binding: Binding): string | undefined {
    const { keyId, bytes } = parse(ciphertext)
    const key = this.#keys.find(({ id }) => id === keyId)
    if (key === undefined || bytes.length < NONCE_BYTES + TAG_BYTES) return undefined
    const nonce = bytes.subarray(0, NONCE_BYTES)
    const decipher = createDecipheriv(CIPHER, key.cipherKey, nonce, { authTagLength: TAG_BYTES })
    decipher.setAAD(Buffer.from(JSON.stringify(binding)))
    decipher.setAuthTag(bytes.subarray(-TAG_BYTES))
    try {
      return Buffer.concat([decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]).toString()
    } catch {
      return undefined
    }
  }

  /** The id of the ciphertext's key, if that key is not in this keyring. */
  findMissingKey (ciphertext: string): string | undefined {
    const keyId = readKeyId(ciphertext)
    return keyId === null || this.ids.includes(keyId) ? undefined : keyId
  }
}
