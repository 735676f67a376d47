import type { FastifyBaseLogger } from 'fastify'
import { withDeadline } from '../../shared/time.js'

/** `busy` means that the check had to wait behind other work, and nothing shows that the other end has failed. */
export type Health = 'up' | 'busy' | 'down'

/** One request that has been sent to a store or a server, to see whether it responds. */
export interface HealthCheck {
  /** Rejects if there is no response. It must settle by itself, because no other check starts until it does. */
  readonly response: Promise<unknown>
  /** Whether other work explains why there has been no response for `ms` milliseconds. */
  isBusy (ms: number): boolean
}

interface PendingCheck {
  readonly check: HealthCheck
  readonly result: Promise<Health>
}

/** Tracks the health of one store or server. Callers share the pending check, and each waits with its own timeout. */
export class HealthProbe {
  readonly #startCheck: () => HealthCheck
  readonly #log: FastifyBaseLogger
  #pending: PendingCheck | undefined
  #isDown = false

  constructor (startCheck: () => HealthCheck, log: FastifyBaseLogger) {
    this.#startCheck = startCheck
    this.#log = log
  }

  async getHealth (timeout: number): Promise<Health> {
    const { check, result } = this.#pending ??= this.#start()
    const late = new Error(`There was no answer in ${timeout} ms`)
    return await withDeadline(result, timeout, () => late).catch(() => this.#recordFailure(check.isBusy(timeout), late))
  }

  #start (): PendingCheck {
    const check = this.#startCheck()
    const result = check.response
      .then(() => this.#recordSuccess(), (error: unknown) => this.#recordFailure(check.isBusy(0), error))
      .finally(() => { this.#pending = undefined })
    return { check, result }
  }

  #recordSuccess (): Health {
    if (this.#isDown) this.#log.info('the readiness check is answered again')
    this.#isDown = false
    return 'up'
  }

  /**
   * Work also queues up in front of a server that is down. So a probe that is `down` stays so until a response comes.
   */
  #recordFailure (isBusy: boolean, err: unknown): Health {
    if (this.#isDown) return 'down'
    if (isBusy) return 'busy'
    this.#isDown = true
    this.#log.warn({ err }, 'the readiness check got no answer')
    return 'down'
  }
}
