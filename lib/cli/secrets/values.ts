// Masks the values of the secrets plugin, which a script may return and an API's error may quote.
import { inspect } from 'node:util'
import type { Tenancy } from '../../core/tenancy.js'
import { kSecretsOperator, type SecretsOperator } from '../../features/secrets/operator-types.js'
import { isObject } from '../../shared/checks.js'
import { sanitize } from '../format.js'
import type { Outcome } from '../types.js'
import { MASK, maskText } from './text.js'

/** A shorter value is masked only where it is a whole string, since it would match other text by chance. */
const MIN_SEARCHED_LENGTH = 8
/** A string as a script's result shows it in JSON, and as the REPL shows it. */
const QUOTED = [/(")((?:[^"\\]|\\.)*)"/g, /(')((?:[^'\\]|\\.)*)'/g]

export function findSecretsOperator (tenancy: Tenancy): SecretsOperator | undefined {
  return (tenancy as { [kSecretsOperator]?: SecretsOperator })[kSecretsOperator]
}

/** The values that the app has got or set during a command. */
export class SecretValues {
  readonly #texts = new Set<string>()
  /** The lengths of the texts that begin with each prefix, so that a search is no slower for many tenants. */
  readonly #lengthsByPrefix = new Map<string, Set<number>>()

  watch (tenancy: Tenancy): void {
    findSecretsOperator(tenancy)?.watchValues((value) => this.#add(value))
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

  /** By the time that a value is in an outcome, it may have been trimmed, escaped or partly masked. */
  #add (value: string): void {
    // The REPL prints a long text line by line.
    const lines = value.split(/\r?\n/).filter((line) => line.length >= MIN_SEARCHED_LENGTH)
    const forms = [...new Set([value, value.trim(), ...lines])].flatMap((text) =>
      [text, JSON.stringify(text).slice(1, -1), inspect(text, { breakLength: Infinity }).slice(1, -1)])
    for (const text of forms.flatMap((form) => [form, maskText(form)]).flatMap((form) => [form, sanitize(form)])) {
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
