import type { FastifyBaseLogger } from 'fastify'
import { input, MAX_DELAY } from '../../shared/checks.js'
import { withDeadline } from '../../shared/time.js'

/** `busy`: the question had to wait behind other work, and nothing says that the other end has failed. */
export type Health = 'up' | 'busy' | 'down'

export interface ReadinessOptions {
  /** How long to wait for answers, in milliseconds. 2,000 by default. */
  timeout?: number
}

/** It holds no address and nothing that a driver said, so it can be sent as it is. */
export interface Readiness {
  /** Whether nothing is `down`. */
  readonly ready: boolean
  readonly store: Health
  /** By name. Empty without the database plugin. */
  readonly servers: Readonly<Record<string, Health>>
}

/** One question, on its way to a store or a server. */
export interface HealthCheck {
  /** Rejects if there is no answer. It must settle by itself, since no other is asked until it does. */
  readonly response: Promise<unknown>
  /** Whether other work explains why there has been no answer in `ms`. */
  isBusy (ms: number): boolean
}

const DEFAULT_TIMEOUT = 2000

/** Has one question under way at most, which each caller waits for in its own time. */
export class HealthProbe {
  readonly #startCheck: () => HealthCheck
  readonly #log: FastifyBaseLogger
  #current: { check: HealthCheck, result: Promise<Health> } | undefined
  #isDown = false

  constructor (ask: () => HealthCheck, log: FastifyBaseLogger) {
    this.#startCheck = ask
    this.#log = log
  }

  async health (timeout: number): Promise<Health> {
    const { check, result } = this.#current ??= this.#start()
    const late = new Error(`There was no answer in ${timeout} ms`)
    return await withDeadline(result, timeout, () => late).catch(() => this.#unanswered(check.isBusy(timeout), late))
  }

  #start (): { check: HealthCheck, result: Promise<Health> } {
    const check = this.#startCheck()
    const result = check.response
      .then(() => this.#answered(), (error: unknown) => this.#unanswered(check.isBusy(0), error))
      .finally(() => { this.#current = undefined })
    return { check, result }
  }

  #answered (): Health {
    if (this.#isDown) this.#log.info('the readiness check is answered again')
    this.#isDown = false
    return 'up'
  }

  /** Work piles up in front of a silent server too, so once down, only an answer clears it. */
  #unanswered (isBusy: boolean, err: unknown): Health {
    if (this.#isDown) return 'down'
    if (isBusy) return 'busy'
    this.#isDown = true
    this.#log.warn({ err }, 'the readiness check got no answer')
    return 'down'
  }
}

export async function checkReadiness (
  store: HealthProbe,
  servers: ReadonlyMap<string, HealthProbe>,
  options: ReadinessOptions
): Promise<Readiness> {
  input.keys('The options of readiness()', options, ['timeout'])
  const timeout = input.integer('timeout', options.timeout ?? DEFAULT_TIMEOUT, 1, MAX_DELAY)
  const [ofStore, ofServers] = await Promise.all([
    store.health(timeout),
    Promise.all([...servers].map(async ([name, probe]) => [name, await probe.health(timeout)] as const))
  ])
  return {
    ready: ofStore !== 'down' && ofServers.every(([, health]) => health !== 'down'),
    store: ofStore,
    servers: Object.fromEntries(ofServers)
  }
}
