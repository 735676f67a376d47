// Masks the values of the secrets plugin, which a script may return and an API's error may quote.
import { inspect } from 'node:util'
import type { Tenancy } from '../../core/tenancy.js'
import { kSecretsOperator, kValueListener, type SecretsOperator } from '../../features/secrets/operator-types.js'
import { isObject } from '../../shared/checks.js'
import { sanitize } from '../format.js'
import type { Outcome } from '../types.js'
import { MASK, maskText } from './text.js'

/** A shorter value is masked only where it is a whole string, since it would match other text by chance. */
const MIN_SEARCHED_LENGTH = 8
/** A string as a script's result shows it in JSON, and as the REPL shows it. */
const QUOTED = [/(")((?:[^"\\]|\\.)*)"/g, /(')((?:[^'\\]|\\.)*)'/g]
/**
 * After each of these, `maskText` masks an error's text up to some delimiter. If a value has that delimiter, as the
 * `|` in `Bearer 42|abc`, its end would be left.
 */
const MASKED_AFTER = ['', 'password=', 'token=', '?sig=', 'authorization: bearer ']

/** The strings inside a value that is JSON, which the app probably parses. */
function listJsonStrings (value: string): string[] {
  const strings: string[] = []
  try {
    JSON.parse(value, (_name, item: unknown) => typeof item === 'string' && strings.push(item))
  } catch {}
  return strings
}

/** By the time that a value is printed, it may have been trimmed, split, escaped or partly masked. */
function listForms (value: string): Set<string> {
  const wholes = [value, ...listJsonStrings(value)]
  // The REPL prints a long text line by line.
  const parts = wholes.flatMap((text) => [text, ...text.split(/\r?\n/)])
  const texts = new Set([value, value.trim(), ...parts.filter(({ length }) => length >= MIN_SEARCHED_LENGTH)])
  const escaped = new Set([...texts].flatMap((text) => [
    text,
    JSON.stringify(text).slice(1, -1),
    inspect(text, { breakLength: Infinity, maxStringLength: null }).slice(1, -1),
    encodeURIComponent(text.toWellFormed())
  ]))
  const masked = new Set([...escaped].flatMap((text) =>
    [text, ...MASKED_AFTER.map((before) => maskText(before + text).slice(before.length))]))
  return new Set([...masked].flatMap((text) => [text, sanitize(text)]))
}

export function findSecretsOperator (tenancy: Tenancy): SecretsOperator | undefined {
  return (tenancy as { [kSecretsOperator]?: SecretsOperator })[kSecretsOperator]
}

/** The values that the app has got or set during a command. */
export class SecretValues {
  readonly #values = new Set<string>()
  /** Each form in which one of the values may be printed. */
  readonly #texts = new Set<string>()
  /** The lengths of the texts that begin with each prefix, so that a search is no slower for many tenants. */
  readonly #lengthsByPrefix = new Map<string, Set<number>>()

  /** Call it before the app is loaded. */
  watch (): void {
    Reflect.set(globalThis, kValueListener, (value: string) => this.#add(value))
  }

  maskOutcome (outcome: Outcome): Outcome {
    if (this.#texts.size === 0) return outcome
    return { ...outcome, json: this.#maskJson(outcome.json), lines: outcome.lines.map((line) => this.mask(line)) }
  }

  mask (text: string): string {
    if (this.#texts.has(text)) return MASK
    let masked = ''
    let maskedUntil = 0
    for (let index = 0; index < text.length; index++) {
      const isInside = index < maskedUntil
      for (const length of this.#lengthsByPrefix.get(text.slice(index, index + MIN_SEARCHED_LENGTH)) ?? []) {
        if (this.#texts.has(text.slice(index, index + length))) maskedUntil = Math.max(maskedUntil, index + length)
      }
      if (!isInside) masked += index < maskedUntil ? MASK : text.charAt(index)
    }
    return QUOTED.reduce((rest, pattern) => rest.replace(pattern, (all, quote: string, inner: string) =>
      this.#texts.has(inner) ? quote + MASK + quote : all), masked)
  }

  #add (value: string): void {
    if (this.#values.has(value)) return
    this.#values.add(value)
    for (const text of listForms(value)) {
      if (text !== '') this.#texts.add(text)
      if (text.length < MIN_SEARCHED_LENGTH) continue
      const prefix = text.slice(0, MIN_SEARCHED_LENGTH)
      this.#lengthsByPrefix.set(prefix, (this.#lengthsByPrefix.get(prefix) ?? new Set<number>()).add(text.length))
    }
  }

  #maskJson (json: unknown): unknown {
    return JSON.parse(JSON.stringify(json ?? null), (_name, item: unknown) => {
      if (typeof item === 'string') return this.mask(item)
      if (!isObject(item)) return item
      return Object.fromEntries(Object.entries(item).map(([name, value]) => [this.mask(name), value]))
    })
  }
}
