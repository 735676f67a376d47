// Keeps the stated number of spares, in the background. Each process renews the spares that it wants and can use, and
// makes more if those are too few. A spare that no process renews is dropped. So the processes of two releases, with
// different numbers or migrations, never drop each other's spares.
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyBaseLogger } from 'fastify'
import { closed } from '../../shared/errors.js'
import { withDeadline } from '../../shared/time.js'
import type { Cluster } from '../cluster.js'
import { Folders } from '../migrations/folders.js'
import { Ledger } from '../migrations/ledger/ledger.js'
import { listNeverApplied } from '../migrations/ledger/status.js'
import { badMigrations } from '../migrations/problems.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { SpareStats } from '../types.js'
import { cancelMigration, destroy } from './hand-over.js'
import { Levels } from './levels.js'
import type { Stock } from './options.js'
import { LEASE_MS, type Spare } from './records.js'
import type { Spares } from './spares.js'

const INTERVAL_MS = LEASE_MS / 6
/** After boot and after a claim, so that the first requests do not compete with the making of a spare. */
const DELAY_MS = 1000
const MAX_BACKOFF_MS = 600_000
const MAX_CLOSE_WAIT_MS = 250
const CLOSE_POLL_MS = 10

interface StockState {
  readonly stock: Stock
  ready: number
  failures: number
  /** No spare is made before this time, as `performance.now()` has it. */
  retryAt: number
}

export class SpareKeeper {
  readonly #cluster: Cluster
  readonly #spares: Spares
  readonly #log: FastifyBaseLogger
  readonly #states: readonly StockState[]
  readonly #closing = new AbortController()
  #interval: NodeJS.Timeout | undefined
  #timer: NodeJS.Timeout | undefined
  #round: Promise<void> | undefined
  #building: Spare | undefined
  #isTicking = false

  constructor (cluster: Cluster, spares: Spares, log: FastifyBaseLogger) {
    this.#cluster = cluster
    this.#spares = spares
    this.#log = log
    this.#states = (cluster.settings.spares ?? []).map((stock) => ({ stock, ready: 0, failures: 0, retryAt: 0 }))
    spares.onClaim = (stock) => {
      for (const state of this.#states) if (state.stock === stock) state.ready = Math.max(0, state.ready - 1)
      if (this.#interval !== undefined) this.#tickSoon()
    }
  }

  start (): void {
    this.#interval = this.#cluster.app.detach(() => setInterval(() => this.#tick(), INTERVAL_MS).unref())
    this.#tickSoon()
  }

  stats (): SpareStats[] {
    return this.#states.map(({ stock: { isolation, server, count }, ready }) => ({ isolation, server, count, ready }))
  }

  /** Makes, migrates and drops the spares that are due, one at a time. Calls that overlap share one round. */
  async refill (): Promise<void> {
    this.#round ??= this.#runRound().finally(() => { this.#round = undefined })
    await this.#round
  }

  /** Interrupts the making of a spare, which another process or the next boot then drops. */
  async close (): Promise<void> {
    this.#closing.abort()
    clearInterval(this.#interval)
    clearTimeout(this.#timer)
    this.#interval = undefined
    if (this.#building !== undefined) await withDeadline(this.#interrupt(), MAX_CLOSE_WAIT_MS, closed).catch(() => {})
  }

  /** It is repeated, because a cancel that arrives between two statements does nothing. */
  async #interrupt (): Promise<void> {
    while (this.#building !== undefined) {
      await cancelMigration(this.#cluster, this.#building)
      await sleep(CLOSE_POLL_MS)
    }
  }

  #tickSoon (): void {
    this.#timer ??= this.#cluster.app.detach(() => setTimeout(() => {
      this.#timer = undefined
      this.#tick()
    }, DELAY_MS).unref())
  }

  /** A round can take longer than a lease, so the spares are renewed during it too. */
  #tick (): void {
    const warn = (err: unknown): void => this.#warn({ err }, 'could not check the spares')
    if (this.#round === undefined) {
      this.refill().catch(warn)
    } else if (!this.#isTicking) {
      this.#isTicking = true
      this.#renew().catch(warn).finally(() => { this.#isTicking = false })
    }
  }

  async #runRound (): Promise<void> {
    const { records } = this.#spares
    if (this.#states.length > 0) await records.setUp()
    else if (!await records.exists()) return
    let levels = await this.#renew()
    await this.#dropExpired()
    // The stocks take turns, so that a large one does not hold up the others.
    for (let due = this.#states; due.length > 0 && levels !== undefined;) {
      const unfinished = []
      for (const state of due) if (await this.#tryToAdvance(state, levels)) unfinished.push(state)
      due = unfinished
      if (due.length > 0) levels = await this.#renew()
    }
  }

  /** Resolves to `undefined` if this process wants no spares. */
  async #renew (): Promise<Levels | undefined> {
    if (this.#states.length === 0 || this.#closing.signal.aborted) return undefined
    const { settings } = this.#cluster
    const levels = new Levels(settings, await Folders.read(settings))
    const spares = await this.#spares.records.list()
    const wanted = this.#states.flatMap((state) => {
      const ready = levels.listUsable(spares, state.stock).filter((spare) => spare.state === 'ready')
      state.ready = ready.length
      return ready.slice(0, state.stock.count)
    })
    await this.#spares.records.renew(wanted, 'ready')
    return levels
  }

  async #dropExpired (): Promise<void> {
    while (!this.#closing.signal.aborted) {
      const spare = await this.#spares.records.takeExpired()
      if (spare === undefined) return
      const fields = { spare: spare.name, server: spare.server }
      if (!spare.isOwn) {
        await this.#spares.records.remove(spare)
        this.#warn(fields, 'this spare belongs to the central database that this one was copied from. ' +
          'Drop it by hand if that database is no longer in use')
        continue
      }
      try {
        // A maker that has only stalled may yet create its spare. So the row stays, and the spare is dropped again.
        await (spare.state === 'making' ? destroy(this.#cluster, spare) : this.#spares.drop(spare))
      } catch (err) {
        this.#warn({ err, ...fields }, 'could not drop a spare')
      }
    }
  }

  /** Resolves to `false` if there was nothing to do, or if it failed. */
  async #tryToAdvance (state: StockState, levels: Levels): Promise<boolean> {
    if (this.#closing.signal.aborted || performance.now() < state.retryAt) return false
    try {
      const spare = await this.#takeWork(state.stock, levels)
      if (spare === undefined) return false
      this.#building = spare
      await this.#spares.build(spare, levels, this.#closing.signal).finally(() => { this.#building = undefined })
      state.failures = 0
      return true
    } catch (err) {
      const retryIn = Math.min(INTERVAL_MS * 2 ** state.failures++, MAX_BACKOFF_MS)
      state.retryAt = performance.now() + retryIn
      const { isolation, server } = state.stock
      this.#warn({ err, isolation, server, retryIn }, 'could not make a spare')
      return false
    }
  }

  /** A spare that is behind, or else a new one if there are too few. */
  async #takeWork (stock: Stock, levels: Levels): Promise<Spare | undefined> {
    const { records } = this.#spares
    const usable = levels.listUsable(await records.list(), stock)
    const behind = usable.slice(0, stock.count).filter((spare) => spare.state === 'ready' && levels.isBehind(spare))
    if (behind.length === 0 && usable.length >= stock.count) return undefined
    await this.#cluster.assertServer(stock.server)
    const problems = levels.folders.findProblems(stock.isolation)
    if (problems.length > 0) throw badMigrations(problems)
    if (await this.#needsMigrate(stock, levels.folders)) return undefined
    const isNeeded = (spares: Spare[]): boolean => levels.listUsable(spares, stock).length < stock.count
    return await records.take(behind, 'making') ??
      await records.add(stock, levels.computeChecksum(stock.isolation, 0, 0), isNeeded)
  }

  /** A signup migrates what tenants have in common, if it has to. Work in the background waits for that instead. */
  async #needsMigrate ({ isolation, server }: Stock, { central, shared }: Folders): Promise<boolean> {
    const cluster = this.#cluster
    const centralLedger = Ledger.forDatabase(cluster, { server: DEFAULT_SERVER, database: null }, 'central')
    let isNeeded = central.migrations.length > 0 && (await centralLedger.read()).length === 0
    if (!isNeeded && isolation === 'schema' && shared.migrations.length > 0) {
      await cluster.setUpDatabase({ server, database: null })
      const entries = await Ledger.forDatabase(cluster, { server, database: null }, 'shared').read()
      isNeeded = listNeverApplied(entries, shared.migrations).length > 0
    }
    if (isNeeded) this.#log.info({ isolation, server }, 'spares wait for the central and shared migrations')
    return isNeeded
  }

  #warn (fields: object, message: string): void {
    if (!this.#closing.signal.aborted) this.#log.warn(fields, message)
  }
}
