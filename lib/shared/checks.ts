import { TenancyError } from './errors.js'
import { quote } from './text.js'

export function isObject (value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export function isThenable (value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function'
}

/** Whether the value is a route's path with no parameter, wildcard or query, such as `/login/handoff`. */
export function isPlainPath (value: unknown): value is string {
  return typeof value === 'string' && /^(?:\/[\w-][\w.-]*)+$/.test(value)
}

/** The longest delay that a Node timer can hold. */
export const MAX_DELAY = 2 ** 31 - 1

/** Validates values from callers. Each method throws an error that names the value and says what it must be. */
export class Checks {
  readonly #code: 'BAD_OPTION' | 'INVALID'

  constructor (code: 'BAD_OPTION' | 'INVALID') {
    this.#code = code
  }

  error (name: string, mustBe: string, value: unknown): TenancyError {
    return new TenancyError(this.#code, `${name} must be ${mustBe}, but is ${quote(value)}`)
  }

  /** Refuses unknown keys, because a misspelt option would otherwise silently get its default. */
  keys (name: string, value: unknown, known: readonly string[]): void {
    if (!isObject(value)) throw this.error(name, 'an object', value)
    const unknown = Object.keys(value).find((key) => !known.includes(key) && value[key] !== undefined)
    if (unknown !== undefined) {
      throw new TenancyError(
        this.#code,
        `${name} has the unknown key ${quote(unknown)}. Use one of: ${known.join(', ')}`
      )
    }
  }

  integer (name: string, value: unknown, min: number, max: number = Number.MAX_SAFE_INTEGER): number {
    if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value
    const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`
    throw this.error(name, `a whole number ${range}`, value)
  }

  oneOf<T> (name: string, value: unknown, allowed: readonly T[]): T {
    const found = allowed.find((candidate) => candidate === value)
    if (found === undefined) throw this.error(name, `one of ${allowed.map(quote).join(', ')}`, value)
    return found
  }

  boolean (name: string, value: unknown): boolean {
    return this.oneOf(name, value, [true, false])
  }

  array (name: string, value: unknown, max: number = Infinity): readonly unknown[] {
    if (!Array.isArray(value)) throw this.error(name, 'an array', value)
    if (value.length > max) throw new TenancyError(this.#code, `${name} has ${value.length} items. The limit is ${max}`)
    return value
  }

  /** Returns the text without the white space around it. */
  text (name: string, value: unknown, maxLength: number): string {
    const text = typeof value === 'string' ? value.trim() : ''
    if (text === '' || text.length > maxLength || text.includes('\0') || !text.isWellFormed()) {
      throw this.error(name, `text of 1 to ${maxLength} characters`, value)
    }
    return text
  }

  function (name: string, value: unknown): void {
    if (typeof value !== 'function') throw this.error(name, 'a function', value)
  }

  optionalFunction (name: string, value: unknown): void {
    if (value !== undefined) this.function(name, value)
  }

  optionalSignal (name: string, value: unknown): void {
    if (value !== undefined && !(value instanceof AbortSignal)) throw this.error(name, 'an AbortSignal', value)
  }
}

/** Validates what a developer configures. Throws `BAD_OPTION`. */
export const option: Checks = new Checks('BAD_OPTION')

/** Validates what arrives at run time, often from an end user. Throws `INVALID`. */
export const input: Checks = new Checks('INVALID')

/** Fastify hands these to every plugin along with its own options. */
export const REGISTER_OPTIONS: readonly string[] = ['prefix', 'logLevel', 'logSerializers']
