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

/** Not an EventEmitter, where a listener that throws keeps the message from those after it. */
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

  /** `run` makes each call, in the right scope. */
  emit (event: 'message' | 'pmessage', parts: readonly Buffer[], run: (call: () => unknown) => void): void {
    for (const entry of [...this.#entries]) {
      if (!entry.event.startsWith(event)) continue
      if (entry.once) this.#entries = this.#entries.filter((other) => other !== entry)
      // In ioredis a pattern is text for both kinds of listener.
      const args = parts.map((part, at) =>
        entry.event === event || (event === 'pmessage' && at === 0) ? part.toString() : part
      )
      run(() => entry.listener(...args))
    }
  }
}
