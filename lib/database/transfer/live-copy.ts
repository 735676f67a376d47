// Keeps a move's target equal to its source while the tenant writes there: one full copy, and then batches of changes.
import { isDeepStrictEqual } from 'node:util'
import type { TransferContext } from '../../core/transfer-types.js'
import { quote } from '../../shared/text.js'
import type { Fence } from '../placement/fence.js'
import { ChangeBatch, type Keys } from './apply-changes.js'
import { SIGN, type Capture, type ChangedTable } from './capture.js'
import {
  assertSameChecksum,
  buildChecksumSql,
  buildRowHashSql,
  NO_ROWS,
  readChecksum,
  toChecksum,
  type Checksum
} from './checksum.js'
import { listForeignKeys } from './constraints.js'
import { failed, refused } from './errors.js'
import { Loader } from './load.js'
import type { Locks } from './locks.js'
import { advanceSequences, pairSequences, readSequences } from './sequences.js'
import type { Session } from './session.js'
import { openDump } from './snapshot.js'
import {
  isSameName,
  readTenantObjects,
  toLabel,
  type TableRules,
  type TenantObjects,
  type TenantTable
} from './tables.js'

export interface Side {
  readonly session: Session
  readonly rules: TableRules
}

interface Parts {
  readonly source: Side
  readonly target: Side
  readonly capture: Capture
  readonly locks: Locks
  readonly context: TransferContext
}

interface Copied {
  readonly objects: TenantObjects
  readonly triggers: string
  readonly loader: Loader
  readonly keys: Keys
  readonly renameSequences: Awaited<ReturnType<typeof pairSequences>>
}

export class LiveCopy {
  readonly #parts: Parts
  readonly #copied: Copied
  /** By the target's table: how many rows it has. */
  readonly #rows = new Map<TenantTable, number>()

  private constructor (parts: Parts, copied: Copied) {
    this.#parts = parts
    this.#copied = copied
  }

  /** Starts to record changes, and copies the rows. `fence` is that of the source. */
  static async start (parts: Parts, fence: Fence): Promise<LiveCopy> {
    const { source, target, capture, locks, context } = parts
    const objects = await source.session.transaction('read committed', async () => await readObjects(source))
    await capture.start(objects.tables, fence)
    return await source.session.transaction('repeatable read', async () => {
      const triggers = await capture.describeTriggers()
      const dump = await openDump(source.session, objects, [])
      const loader = await Loader.create(target.session, target.rules, dump, context)
      const tables = loader.pairs.map(({ table }) => table)
      const renameSequences = await target.session.transaction('read committed', async () =>
        await pairSequences({ ...source, objects }, { ...target, objects: loader.objects }))
      const manifest = { ...dump.manifest, sequences: renameSequences(dump.manifest.sequences) }
      await loader.prepare(true)
      const foreign = await target.session.transaction('read committed', async () => {
        await loader.load({ ...dump, manifest }, true)
        await locks.assertHeld()
        return await listForeignKeys(target.session.sql, tables)
      })
      await capture.clear()
      // Without statistics, Postgres would plan the later batches, and the tenant's queries, for empty tables.
      for (const { quotedName: name } of tables) {
        await target.session.transaction('read committed', () => target.session.query(`analyze (skip_locked) ${name}`))
      }
      const keys = { unique: loader.uniqueKeys, foreign }
      return new LiveCopy(parts, { objects, triggers, loader, keys, renameSequences })
    })
  }

  get tables (): Array<{ name: string, rows: number }> {
    return this.#copied.loader.pairs.map(({ table }) => ({ name: toLabel(table), rows: this.#rows.get(table) ?? 0 }))
  }

  /** Those of the source. */
  get objects (): TenantObjects {
    return this.#copied.objects
  }

  /** Applies the changes so far, and resolves to how many entries of the log that took. */
  async catchUp (): Promise<number> {
    return await this.#parts.source.session.transaction('repeatable read', async () =>
      await this.#applyLog(await this.#listChanges()))
  }

  /** Applies the changes so far, and then compares every table's count and checksum at that same moment. */
  async verify (): Promise<void> {
    const { source, target, context } = this.#parts
    await source.session.transaction('repeatable read', async () => {
      await this.#applyLog(await this.#listChanges())
      await target.session.transaction('read committed', async () => {
        for (const { table } of this.#copied.loader.pairs) {
          context.report({ step: 'verifying', item: toLabel(table) })
          const [original, copy] = await settleBoth(
            readChecksum(source.session, this.#toSource(table), table.columns),
            readChecksum(target.session, table, table.columns)
          )
          assertSameChecksum(table, original, copy)
          this.#rows.set(table, copy.rows)
        }
      })
    })
  }

  /**
   * For when the tenant is paused: applies the last changes, and closes the source's fence. Resolves to `false`, having
   * done nothing, if the log has more than `maxEntries`.
   */
  async finish (maxEntries: number, fence: Fence, moveId: string): Promise<boolean> {
    const { source, capture } = this.#parts
    const { objects, triggers } = this.#copied
    return await source.session.transaction('repeatable read', async () => {
      const changes = await this.#listChanges()
      if (countEntries(changes) > maxEntries) return false
      const describe = ({ tables, sequences }: TenantObjects): unknown =>
        [tables.map((each) => [each.version, each.allColumns]), sequences.map(({ relation }) => relation.oid)]
      const isSame = isDeepStrictEqual(describe(await readObjects(source)), describe(objects))
      if (!isSame || await capture.describeTriggers() !== triggers) {
        throw failed('A table or a sequence was created, altered or truncated during the move. Run it again')
      }
      await this.#applyLog(changes)
      await fence.close(moveId, source.session.sql)
      return true
    })
  }

  async #listChanges (): Promise<ChangedTable[]> {
    return await this.#parts.capture.listChangedTables(this.#copied.objects.tables)
  }

  #toSource (table: TenantTable): TenantTable {
    return this.#copied.objects.tables.find((each) => isSameName(each, table)) as TenantTable
  }

  /** Each table's checksum must change at the target by as much as it has at the source. */
  async #applyLog (changes: readonly ChangedTable[]): Promise<number> {
    const { source, target, capture, locks } = this.#parts
    const { objects, loader, keys, renameSequences } = this.#copied
    const tables = loader.pairs.map(({ table }) => table)
    const sequences = renameSequences(await readSequences(source.session, objects))
    await target.session.transaction('read committed', async () => {
      await advanceSequences(target.session, loader.objects, sequences)
      if (changes.length === 0) return
      const batch = new ChangeBatch(target.session, keys)
      const expected = new Map<TenantTable, Checksum>()
      for (const changed of changes) {
        const table = tables.find((each) => isSameName(each, changed.table))
        if (table === undefined) {
          const label = quote(toLabel(changed.table))
          throw refused(`The table ${label} has rows now, and the target has no place for them. Run the move again`)
        }
        const query = capture.buildChangesSql(changed, table.columns)
        await batch.add(table, source.session.copyOut(query))
        const sums = buildChecksumSql(buildRowHashSql(table.columns), SIGN)
        expected.set(table, toChecksum((await source.session.query(`select ${sums} from (${query}) as changes`))[0]))
      }
      const applied = await loader.withWritableTables(batch.listReachableTables(), false, () => batch.apply())
      for (const [table, change] of applied) {
        assertSameChecksum(table, expected.get(table) ?? NO_ROWS, change)
        this.#rows.set(table, (this.#rows.get(table) ?? 0) + change.rows)
      }
      await locks.assertHeld()
    })
    await capture.clear()
    return countEntries(changes)
  }
}

const countEntries = (changes: readonly ChangedTable[]): number => changes.reduce((sum, each) => sum + each.entries, 0)

async function readObjects ({ session, rules }: Side): Promise<TenantObjects> {
  return await readTenantObjects(session.sql, session.location, rules)
}

/** Unlike `Promise.all`, it leaves no statement running when it rejects. */
async function settleBoth<T> (one: Promise<T>, other: Promise<T>): Promise<[T, T]> {
  await Promise.allSettled([one, other])
  return [await one, await other]
}
