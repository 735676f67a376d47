import type { FastifyBaseLogger } from 'fastify'
import { input, MAX_DELAY } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { HealthProbe, type Health, type HealthCheck } from './health-probe.js'

export interface ReadinessOptions {
  /** How long to wait for responses, in milliseconds. 2,000 by default. */
  timeout?: number
}

/** The result holds no address and no message from a driver, so it is safe to send to a client. */
export interface Readiness {
  /** Whether nothing is `down`. */
  readonly ready: boolean
  readonly store: Health
  /** The database servers, by name. Empty without the database plugin. */
  readonly servers: Readonly<Record<string, Health>>
  /** The checks that plugins have added, by name. Missing if there are none. */
  readonly checks?: Readonly<Record<string, Health>>
}

type Section = 'servers' | 'checks'

const DEFAULT_TIMEOUT = 2000

/** Everything that `app.tenancy.readiness()` checks. */
export class ReadinessChecks {
  readonly #log: FastifyBaseLogger
  readonly #store: HealthProbe
  readonly #probes: Record<Section, Map<string, HealthProbe>> = { servers: new Map(), checks: new Map() }

  constructor (checkStore: () => HealthCheck, log: FastifyBaseLogger) {
    this.#log = log
    this.#store = new HealthProbe(checkStore, log.child({ probe: 'store' }))
  }

  /** `logFields` go into the log lines that say when the check starts and stops failing. */
  add (section: Section, name: string, startCheck: () => HealthCheck, logFields: Record<string, string>): void {
    if (this.#probes[section].has(name)) {
      throw new TenancyError('BAD_OPTION', `There is already a readiness check named ${quote(name)}. Add each once`)
    }
    this.#probes[section].set(name, new HealthProbe(startCheck, this.#log.child(logFields)))
  }

  async run (options: ReadinessOptions): Promise<Readiness> {
    input.keys('The options of readiness()', options, ['timeout'])
    const timeout = input.integer('timeout', options.timeout ?? DEFAULT_TIMEOUT, 1, MAX_DELAY)
    const [store, servers, checks] = await Promise.all([
      this.#store.getHealth(timeout),
      this.#runSection('servers', timeout),
      this.#runSection('checks', timeout)
    ])
    const ready = ![store, ...Object.values(servers), ...Object.values(checks)].includes('down')
    return { ready, store, servers, ...this.#probes.checks.size > 0 && { checks } }
  }

  async #runSection (section: Section, timeout: number): Promise<Record<string, Health>> {
    const pending = [...this.#probes[section]].map(async ([name, probe]) => [name, await probe.getHealth(timeout)])
    return Object.fromEntries(await Promise.all(pending))
  }
}
