import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'

export type Argument = string | number | Buffer

/**
 * Puts the prefix before each key, channel or pattern among a command's arguments, in place. It throws if it cannot
 * tell which they are.
 */
export type KeyPrefixer = (args: Argument[], prefix: string) => void

/** What follows an option's name: a number of plain values, one key, or one value that must be exactly this text. */
type OptionValue = number | 'key' | { readonly only: string }

export function unsafeCommand (
  what: string,
  cure: string = 'If it is meant for the whole server, use your own client'
): TenancyError {
  return new TenancyError('UNSAFE_COMMAND', `${what} cannot be confined to a tenant. ${cure}`)
}

export function addPrefix (prefix: string, key: Argument): string | Buffer {
  return typeof key === 'object' ? Buffer.concat([Buffer.from(prefix), key]) : prefix + key
}

const toWord = (arg: Argument | undefined): string => String(arg).toLowerCase()

function prefixRange (args: Argument[], prefix: string, from: number, to: number, step: number = 1): void {
  for (let at = from; at < to && at < args.length; at += step) args[at] = addPrefix(prefix, args[at] as Argument)
}

export function range (from: number, to: number = Infinity): KeyPrefixer {
  return (args, prefix) => prefixRange(args, prefix, from, to)
}

export const pairs: KeyPrefixer = (args, prefix) => {
  // ioredis would take a lone Buffer for an object, and make keys of its indexes.
  if (args.length % 2 !== 0) throw new TenancyError('INVALID', 'Each key needs a value')
  prefixRange(args, prefix, 0, Infinity, 2)
}

/** The argument at `at` says how many keys follow it. The first `leading` arguments are keys too. */
export function counted (at: number, leading: number = 0): KeyPrefixer {
  return (args, prefix) => {
    const count = String(args[at])
    if (!/^\d+$/.test(count)) {
      throw new TenancyError('INVALID', `The number of keys must be a whole number, but is ${quote(count)}`)
    }
    prefixRange(args, prefix, 0, leading)
    prefixRange(args, prefix, at + 1, at + 1 + Number(count))
  }
}

export function subcommands (names: readonly string[], prefixKeys: KeyPrefixer): KeyPrefixer {
  return (args, prefix) => {
    if (!names.includes(toWord(args[0]))) throw unsafeCommand(`The subcommand ${quote(String(args[0]))}`)
    prefixKeys(args, prefix)
  }
}

/**
 * Reads options from `from` to the end, or to the word `until`, and returns where it stopped. An unlisted word is
 * refused: the server stops comparing at a zero byte, so it might read the word as an option that names a key.
 */
function prefixOptions (
  args: Argument[],
  prefix: string,
  from: number,
  grammar: Record<string, OptionValue>,
  until?: string
): number {
  let at = from
  while (at < args.length && toWord(args[at]) !== until) {
    const word = toWord(args[at++])
    const takes = Object.hasOwn(grammar, word) ? grammar[word] : undefined
    if (takes === undefined || (typeof takes === 'object' && toWord(args[at]) !== takes.only)) {
      throw unsafeCommand(`The option ${quote(word.toUpperCase())}`)
    }
    if (takes === 'key') prefixRange(args, prefix, at, at + 1)
    at += typeof takes === 'number' ? takes : 1
    if (at > args.length) throw new TenancyError('INVALID', `The option ${word.toUpperCase()} lacks its value`)
  }
  return at
}

export function withOptions (keys: number, from: number, grammar: Record<string, OptionValue>): KeyPrefixer {
  return (args, prefix) => {
    prefixRange(args, prefix, 0, keys)
    prefixOptions(args, prefix, from, grammar)
  }
}

export const streams: KeyPrefixer = (args, prefix) => {
  const first = prefixOptions(args, prefix, 0, { group: 2, count: 1, noack: 0 }, 'streams') + 1
  prefixRange(args, prefix, first, first + Math.ceil((args.length - first) / 2))
}

/**
 * The server obeys the last MATCH. One that matches all the tenant's keys is put first, in case the caller gives none.
 */
export const scan: KeyPrefixer = (args, prefix) => {
  if (args.length === 0) throw new TenancyError('INVALID', 'SCAN needs a cursor')
  args.splice(1, 0, 'MATCH', '*')
  prefixOptions(args, prefix, 1, { match: 'key', count: 1, type: 1 })
}
