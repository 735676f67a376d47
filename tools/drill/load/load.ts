import { setTimeout as sleep } from 'node:timers/promises'
import type { Tally } from '../checks/tally.js'
import { CLIENTS } from '../limits.js'
import { Random } from '../random.js'
import type { Rig } from '../rig/rig.js'
import { randomSteps } from './mix.js'
import type { Tenant } from './tenant.js'
import { Visit } from './visit.js'

export const USUAL_ABORT_PERCENT = 1
/** After a failure, and for a client that is idle. */
const PAUSE_MS = 50

/** Clients that each send one request after another, for any tenant, to any process that is up. */
export class Load {
  abortPercent = USUAL_ABORT_PERCENT
  /** How many of the clients send requests. */
  clients = CLIENTS
  /** If set, it gets half of the requests. */
  busyTenant: Tenant | undefined
  readonly #rig: Rig
  readonly #fleet: readonly Tenant[]
  readonly #tally: Tally
  readonly #clients: Array<Promise<void>>
  #isStopped = false

  constructor (rig: Rig, fleet: readonly Tenant[], tally: Tally, seed: number) {
    this.#rig = rig
    this.#fleet = fleet
    this.#tally = tally
    this.#clients = Array.from({ length: CLIENTS }, async (_, index) => {
      const random = new Random(seed, `client ${index}`)
      while (!this.#isStopped) {
        const result = index < this.clients ? await this.#request(random) : 'idle'
        if (!['ok', 'aborted'].includes(result)) await sleep(PAUSE_MS)
      }
    })
  }

  /** Waits for the requests under way. */
  async stop (): Promise<void> {
    this.#isStopped = true
    await Promise.all(this.#clients)
  }

  async #request (random: Random): Promise<string> {
    const apps = this.#rig.nodes.map(({ app }) => app).filter(({ isUp }) => isUp)
    if (apps.length === 0) return 'down'
    const [anyTenant, isForBusy] = [random.pick(this.#fleet), random.percent(50)]
    const tenant = (isForBusy ? this.busyTenant : undefined) ?? anyTenant
    const visit = new Visit(
      this.#tally,
      random.pick(apps),
      tenant,
      random.percent(this.abortPercent) ? 1 + random.below(20) : undefined
    )
    const roll = random.below(100)
    if (roll < 85) return await visit.perform(randomSteps(tenant, random))
    const file: number | undefined = random.pick(tenant.written.files)
    return roll < 92 || file === undefined ? await visit.upload() : await visit.download(file)
  }
}
