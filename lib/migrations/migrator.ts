import { createHash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { ReservedSql } from 'postgres'
import { relationsIn } from '../database/catalogue.js'
import type { Cluster } from '../database/cluster.js'
import { grantOwn, hasOwnGrants, syncCommonGrants } from '../database/grants.js'
import type { Site } from '../database/placements.js'
import { hasCode, TenancyError } from '../errors.js'
import { lockTrap, trappedRelation } from '../postgres/lock-trap.js'
import { literal } from '../sql/quote.js'
import { quote } from '../util/text.js'
import type { Ground } from './environment.js'
import { driftOf, standingOf, type LedgerEntry, type Target } from './ledger.js'
import type { Migration, Step } from './script.js'
import { runSolo, type SoloWork } from './non-transactional.js'

export interface Job {
  readonly target: Target
  readonly ground: Ground
  /** The whole folder. */
  readonly migrations: readonly Migration[]
  /** For a tenant's folder. The id is set for migrations that insert rows, where the site has only one tenant. */
  readonly site?: Site & { readonly tenantId?: string }
  /** Those to roll back, in that order. Without it, the job applies what is pending. */
  readonly undo?: readonly Migration[]
  /** Nothing uses the site yet, so an index need not be built concurrently. */
  readonly isFresh?: boolean
  readonly signal?: AbortSignal
}

export interface Outcome {
  readonly done: readonly string[]
  /** `undefined` if it could not be read. */
  readonly ledger: readonly LedgerEntry[] | undefined
  readonly failedMigration?: string
  readonly error?: TenancyError
}

const LOCK_WAIT_MS = 600_000
const TRESPASS = 'trespass'
const POLL_MS = 100

/** Moves one target through its migrations. Each turn takes the lock, reads the ledger afresh and does the next thing that is left. */
export class Migrator {
  readonly #cluster: Cluster
  readonly #job: Job
  readonly #done: string[] = []
  #ledger: readonly LedgerEntry[] | undefined
  #current: Migration | undefined

  constructor (cluster: Cluster, job: Job) {
    this.#cluster = cluster
    this.#job = job
  }

  /** Never throws. */
  async migrate (): Promise<Outcome> {
    try {
      while (await this.#untilUnlocked(async () => await this.#turn()) === 'more');
      return { done: this.#done, ledger: this.#ledger }
    } catch (cause) {
      const failedMigration = this.#current?.name
      const isWhole = hasCode(cause, 'BAD_MIGRATION') || (cause instanceof TenancyError && failedMigration === undefined)
      const subject = failedMigration === undefined ? 'The ledger of migrations could not be used' : `The migration ${quote(failedMigration)} failed`
      const error = isWhole ? cause as TenancyError : new TenancyError('MIGRATION_FAILED', subject, { cause })
      return { done: this.#done, ledger: this.#ledger, error, ...failedMigration !== undefined && { failedMigration } }
    } finally {
      if (this.#job.site !== undefined) this.#cluster.gaps.forget(this.#job.site)
    }
  }

  /** Makes the ledger match the folder, and counts the first `count` migrations as applied. */
  async baseline (countFor: (ledger: readonly LedgerEntry[]) => number): Promise<Outcome> {
    const { target, migrations } = this.#job
    return await this.#untilUnlocked(async () => await this.#locked(async (sql, ledger) => {
      const { pending, edited, missing } = standingOf(ledger, migrations)
      const count = countFor(ledger)
      const recorded = migrations.filter(({ name }, index) => edited.includes(name) || (index < count && pending.includes(name)))
      const changes = [...recorded.map((migration) => target.recordSql(migration)), ...missing.map((name) => target.forgetSql(name))]
      if (changes.length > 0) await sql.unsafe(changes.join(';\n'))
      return { done: [...recorded.map(({ name }) => name), ...missing], ledger: await sql.unsafe<LedgerEntry[]>(target.entriesSql) }
    }))
  }

  /** By polling: a session that blocks on the lock holds a snapshot, and its holder's CREATE INDEX CONCURRENTLY would wait for that. */
  async #untilUnlocked<T> (attempt: () => Promise<T | undefined>): Promise<T> {
    for (let waited = 0; waited < LOCK_WAIT_MS && !(waited > 0 && this.#job.signal?.aborted === true); waited += POLL_MS) {
      const result = await attempt()
      if (result !== undefined) return result
      await sleep(POLL_MS)
    }
    throw new TenancyError('MIGRATION_FAILED', 'Another runner still held the lock on these migrations when this one stopped waiting')
  }

  async #turn (): Promise<'more' | 'finished' | undefined> {
    this.#current = undefined
    const turn = await this.#locked(async (sql, ledger) => await this.#advance(sql, ledger))
    if (turn === undefined || turn === 'more' || turn === 'finished') return turn
    if ('step' in turn) return await runSolo(turn) ? 'more' : undefined
    const others = this.#ledger?.filter(({ name }) => name !== turn.name) ?? []
    this.#ledger = this.#job.undo === undefined ? [...others, { name: turn.name, checksum: turn.checksum, isApplied: true, steps: [] }] : others
    this.#done.push(turn.name)
    return this.#next(this.#ledger) === undefined ? 'finished' : 'more'
  }

  #next (ledger: readonly LedgerEntry[]): Migration | undefined {
    const { migrations, undo } = this.#job
    const entries = new Map(ledger.map((entry) => [entry.name, entry]))
    return undo === undefined ? migrations.find(({ name }) => entries.get(name)?.isApplied !== true) : undo.find(({ name }) => entries.has(name))
  }

  /** Resolves to the migration if this transaction completes it, or to a step that must run outside one. */
  async #advance (sql: ReservedSql, ledger: readonly LedgerEntry[]): Promise<Migration | SoloWork | 'more' | 'finished'> {
    const { target, ground, migrations, site, undo, isFresh } = this.#job
    const drift = driftOf(standingOf(ledger, migrations))
    if (drift !== undefined) throw drift
    const migration = this.#current = this.#next(ledger)
    const script = undo === undefined ? migration?.up : migration?.down
    if (migration === undefined || script === undefined) return 'finished'

    const steps = ground.stepsOf(migration.name, script, site?.schema ?? 'public')
    const entry = ledger.find(({ name }) => name === migration.name)
    const marks = script.isTransactional ? [] : marksOf(steps, undo === undefined ? 'up' : 'down')
    const index = marks.findIndex((mark) => entry?.steps.includes(mark) !== true)
    const [step, mark] = [steps[index], marks[index]]
    if (step === undefined || mark === undefined) {
      const record = undo === undefined ? target.recordSql(migration) : target.forgetSql(migration.name)
      await this.#finish(sql, [...script.isTransactional ? steps.map((each) => each.sql) : [], record])
      return migration
    }
    const text = step.isSolo ? (isFresh === true ? step.blockingSql : undefined) : step.sql
    if (text === undefined) return { target, migration, step, mark, entry, schema: site?.isolation === 'database' ? undefined : site?.schema, searchPath: this.#searchPath() }
    await this.#finish(sql, [text, target.recordSql(migration, [...entry?.steps ?? [], mark])])
    return 'more'
  }

  /** The last work of a turn's transaction. */
  async #finish (sql: ReservedSql, statements: readonly string[]): Promise<void> {
    const { ground: { foreign, role }, site } = this.#job
    // A name that the tenant's schema lacks falls through to the next one on the path. The locks show whether one did.
    const text = [...statements, ...foreign.size > 0 ? [lockTrap(TRESPASS, [...foreign.keys()].join())] : []].join(';\n')
    await sql.unsafe(text).catch((error: unknown) => {
      const oid = trappedRelation(error, TRESPASS)
      throw oid === undefined ? error : new Error(`It reached ${quote(foreign.get(oid))}, which is not this tenant's. A table that tenants share belongs in sharedTables`)
    })
    if (site === undefined) return
    if (role === null) await assertNoPolicy(sql, site)
    else if (site.isolation === 'row') await syncCommonGrants(sql, this.#cluster.settings, site, role)
  }

  async #locked<T> (work: (sql: ReservedSql, ledger: readonly LedgerEntry[]) => Promise<T>): Promise<T | undefined> {
    const { target, site, ground: { role }, isFresh = false } = this.#job
    const { settings } = this.#cluster
    const needsGrants = site !== undefined && site.isolation !== 'row' && role !== null
    const opening = `
      select pg_try_advisory_xact_lock(${target.lockKey}) as "isLocked", ${needsGrants ? hasOwnGrants(site, role) : 'true'} as "isGranted", set_config('lock_timeout', '${settings.lockTimeout}', true),
        set_config('search_path', ${this.#searchPath()}, true), set_config('tenancy.tenant_id', ${literal(site?.isolation === 'row' ? '' : site?.tenantId ?? '')}, true);
      ${target.entriesSql}`
    return await target.server.transact(target, opening, async (sql, opened) => {
      const [state] = opened.previous
      if (state?.isLocked !== true) return undefined
      const ledger = this.#ledger = opened.last as unknown as LedgerEntry[]
      if (needsGrants && state.isGranted !== true) await grantOwn(sql, settings, site, role, isFresh && ledger.length === 0)
      return await work(sql, ledger)
    })
  }

  /** As an SQL expression. Central and shared migrations keep the owner's own. */
  #searchPath (): string {
    const { site } = this.#job
    return site === undefined ? "current_setting('search_path')" : literal(this.#cluster.searchPathOf(site))
  }
}

/** By content, so that mending the statement that failed does not rerun those before it. */
function marksOf (steps: readonly Step[], direction: 'up' | 'down'): string[] {
  const hashes = steps.map(({ sql }) => createHash('sha256').update(sql).digest('hex').slice(0, 32))
  return hashes.map((hash, index) => `${direction} ${hash} ${hashes.slice(0, index).filter((earlier) => earlier === hash).length}`)
}

async function assertNoPolicy (sql: ReservedSql, site: Site): Promise<void> {
  const oids = (await relationsIn(sql, [site.schema], null)).map(({ oid }) => oid)
  const [guarded] = await sql<Array<{ name: string }>>`select polrelid::regclass::text as name from pg_policy where polrelid = any (${oids}::oid[]) limit 1`
  if (guarded !== undefined) throw new Error(`The table ${quote(guarded.name)} has a policy, which the owner would ignore. Remove role: false`)
}
