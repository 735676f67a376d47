import { setTimeout as sleep } from 'node:timers/promises'
import { BUDGET, STORE_CONNECTIONS, USAGE_CONNECTIONS } from '../limits.js'
import { SERVERS, type ServerName } from '../protocol.js'
import { getPostgres, type Rig } from '../rig/rig.js'
import { Counts, type Tally } from './tally.js'

const PAUSE_MS = 50
const LIMITS = { database: BUDGET, store: STORE_CONNECTIONS, usage: USAGE_CONNECTIONS }
type Part = keyof typeof LIMITS

export const APP_BACKENDS =
  "pg_stat_activity where backend_type = 'client backend' and application_name ~ ' (database|store|usage)$'"

/** Counts each process's connections as each server at the app's addresses sees them. */
export class ConnectionWatch {
  readonly peaks: Record<Part, number> = { database: 0, store: 0, usage: 0 }
  readonly #rig: Rig
  readonly #tally: Tally
  readonly #watching: Promise<void>
  #isStopped = false

  constructor (rig: Rig, tally: Tally) {
    this.#rig = rig
    this.#tally = tally
    this.#watching = this.#watch()
  }

  async stop (): Promise<void> {
    this.#isStopped = true
    await this.#watching
  }

  async #watch (): Promise<void> {
    while (!this.#isStopped) {
      // It fails while Postgres is down. A run with no samples fails too.
      for (const server of SERVERS) await this.#sample(server).catch(() => {})
      await sleep(PAUSE_MS)
    }
  }

  /**
   * The view is no snapshot, and can show a connection beside its successor. Those in two readings were there together.
   */
  async #sample (server: ServerName): Promise<void> {
    const postgres = getPostgres(this.#rig, server)
    const read = async (): Promise<Array<{ pid: number; name: string }>> =>
      await postgres.query(`select pid, application_name as name from ${APP_BACKENDS}`)
    const [first, second] = await Promise.all([read(), read()])
    const counts = new Counts()
    for (const { pid, name } of second) if (first.some((backend) => backend.pid === pid)) counts.add(name)
    if (counts.size > 0) this.#tally.checked.add('connection samples')
    for (const [name, count] of counts) {
      const part = name.split(' ')[1] as Part
      this.peaks[part] = Math.max(this.peaks[part], count)
      if (count > LIMITS[part]) {
        this.#tally.find('budget', part, `${name} had ${count} connections, and may have ${LIMITS[part]}`)
      }
    }
  }
}
