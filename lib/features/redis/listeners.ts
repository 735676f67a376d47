import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'

export type Listener = (...args: Array<string | Buffer>) => unknown

const EVENTS = ['message', 'messageBuffer', 'pmessage', 'pmessageBuffer'] as const
const MAX_LISTENERS = 10_000

interface Entry {
  readonly event: string
  readonly listener: Listener
  readonly once: boolean
}

/**
 * Message listeners. This is not an EventEmitter, because there a listener that throws stops the later ones from being
 * called.
 */
export class Listeners {
  #entries: Entry[] = []

  add (event: string, listener: Listener, once: boolean): void {
    option.oneOf('The event', event, EVENTS)
    option.function('The listener', listener)
    if (this.#entries.length >= MAX_LISTENERS) {
      throw new TenancyError(
        'REDIS_UNAVAILABLE',
        `There are ${MAX_LISTENERS} listeners already. Remove those that are done with`
      )
    }
    this.#entries.push({ event, listener, once })
  }

  remove (event: string, listener: Listener): void {
    const at = this.#entries.findLastIndex((entry) => entry.event === event && entry.listener === listener)
    if (at !== -1) this.#entries.splice(at, 1)
  }

  clear (event?: string): void {
    this.#entries = this.#entries.filter((entry) => event !== undefined && entry.event !== event)
  }

  /** Calls the listeners through `run`, which enters the right scope. */
  emit (event: 'message' | 'pmessage', parts: readonly Buffer[], run: (call: () => unknown) => void): void {
    for (const entry of [...this.#entries]) {
      if (!entry.event.startsWith(event)) continue
      if (entry.once) this.#entries = this.#entries.filter((other) => other !== entry)
      // As in ioredis, the pattern is passed as text even to a Buffer listener.
      const args = parts.map((part, at) =>
        entry.event === event || (event === 'pmessage' && at === 0) ? part.toString() : part
      )
      run(() => entry.listener(...args))
    }
  }
}
