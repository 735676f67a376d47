import type { RedisLink } from '../../shared/redis/link.js'
import { OPERATIONS, type Operation } from './redis-script.js'

/** A full batch is sent at once, so that Redis works on it while the next is built. */
const MAX_OPERATIONS = 16
/** A larger value is sent alone, so that nobody else's call waits for it to be copied. */
const MAX_SHARED_BYTES = 16 * 1024

interface Caller {
  readonly resolve: (reply: unknown) => void
  readonly reject: (error: unknown) => void
}

/**
 * Sends the cache operations of one tick in one call of the script, in the order in which they were made. Each
 * operation names its own index, and gets its own reply or error.
 */
export class RedisBatcher {
  readonly #link: RedisLink
  #indexes: string[] = []
  #operations: Operation[] = []
  #values: Buffer[] = []
  #callers: Caller[] = []

  constructor (link: RedisLink) {
    this.#link = link
  }

  /** `value` belongs to a `set`. Text in the reply comes as buffers. */
  add (index: string, operation: Operation, value?: Buffer): Promise<unknown> {
    if (value !== undefined && value.length > MAX_SHARED_BYTES) return this.sendAlone(index, operation, value)
    if (this.#callers.length === 0) this.#link.defer(this.#flush)
    const reply = this.#append(index, operation, value)
    if (this.#callers.length === MAX_OPERATIONS) this.#flush()
    return reply
  }

  sendAlone (index: string, operation: Operation, value?: Buffer): Promise<unknown> {
    this.#flush()
    const reply = this.#append(index, operation, value)
    this.#flush()
    return reply
  }

  #append (index: string, operation: Operation, value: Buffer | undefined): Promise<unknown> {
    this.#indexes.push(index)
    this.#operations.push(operation)
    if (value !== undefined) this.#values.push(value)
    return new Promise((resolve, reject) => { this.#callers.push({ resolve, reject }) })
  }

  readonly #flush = (): void => {
    const callers = this.#callers
    if (callers.length === 0) return
    const indexes = this.#indexes
    const args: Array<string | Buffer> = [JSON.stringify(this.#operations)]
    if (this.#values.length > 0) {
      args.push(this.#values.length === 1 ? this.#values[0] as Buffer : Buffer.concat(this.#values))
    }
    this.#indexes = []
    this.#operations = []
    this.#values = []
    this.#callers = []
    OPERATIONS.run(this.#link, indexes, args, callers.length)
      .then((replies) => this.#settle(callers, replies))
      .catch((error: unknown) => { for (const { reject } of callers) reject(error) })
  }

  #settle (callers: readonly Caller[], replies: unknown): void {
    // Replies are matched by position, so a list of another length could give one tenant another's value.
    if (!Array.isArray(replies) || replies.length !== callers.length) {
      throw new Error(`Redis did not give one reply for each of ${callers.length} cache operations`)
    }
    callers.forEach(({ resolve, reject }, position) => {
      const reply: unknown = replies[position]
      if (reply instanceof Error) reject(this.#link.handleError(reply))
      else resolve(reply)
    })
  }
}
