// Records the changes to one tenant's rows during a move. Triggers write each old and each new row to a log, as text.
// The log and the function name no column, so the tenant can still write if the move dies and the tables are migrated.
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { Cluster } from '../cluster.js'
import type { Fence } from '../placement/fence.js'
import { buildTenantLockKeys, FENCE_CLOSED } from '../sql/fences.js'
import { buildSetClauses, TEXT_SETTINGS } from '../sql/text-settings.js'
import { alterBusyTable } from './brief-lock.js'
import type { Session } from './session.js'
import { toColumnList, type TenantTable } from './tables.js'

/** The column of a query of changes that is 1 for a row that has appeared, and -1 for one that has gone. */
export const SIGN = '_tenancy_sign'

/** A table that has changed, and those of its partitions that have. */
export interface ChangedTable {
  readonly table: TenantTable
  /** Quoted names by oid. A table with no partitions lists itself. */
  readonly parts: ReadonlyMap<number, string>
  /** The number of entries in the log. A large row counts as many, because it takes as long. */
  readonly entries: number
}

const BYTES_PER_ENTRY = 2000
/** How long the triggers' removal waits for one table. It is tried again later. */
const REMOVAL_LIMIT_MS = 5000

/** Its objects' names are stored formats, since a later release may have to remove them. */
export class Capture {
  readonly #cluster: Cluster
  readonly #session: Session
  readonly #name: string
  readonly #log: string
  readonly #function: string

  constructor (cluster: Cluster, session: Session, moveId: string) {
    this.#cluster = cluster
    this.#session = session
    this.#name = `tenancy_move_${moveId}`
    this.#log = this.#function = `${identifier(cluster.settings.systemSchema)}.move_${moveId}`
  }

  /** Every change that commits after this has resolved is in the log. */
  async start (tables: readonly TenantTable[], fence: Fence): Promise<void> {
    const session = this.#session
    const { tenantId } = session.location
    // The lock and the fence also hold back the writes that do not come through `enter`, such as those of central.db.
    await session.transaction('read committed', async () => await session.query(`
      create unlogged table ${this.#log} (part oid not null, sign integer not null, image text collate "C" not null);
      ${this.#buildFunctionSql(`
        perform pg_advisory_xact_lock_shared(${buildTenantLockKeys(this.#cluster.settings.systemSchema, tenantId)});
        if (select last_value from ${fence.sequence}) <> 0 then
          raise exception 'the tenant of this row has moved' using errcode = '${FENCE_CLOSED}';
        end if;
        insert into ${this.#log}
        values (tg_relid, tg_argv[0]::integer, case tg_argv[0] when '1' then new::text else old::text end);`)}`))
    for (const table of tables) {
      const ddl = ([['new', 'insert', 1], ['old', 'delete', -1]] as const).map(([row, event, sign]) => {
        const name = `${this.#name}_${row}`
        const { tenantColumn: column } = table
        return `create trigger ${name} after update or ${event} on ${table.quotedName} for each row
          ${column === undefined ? '' : `when (${row}.${identifier(column.name)} = ${literal(tenantId)})`}
          execute function ${this.#function}(${literal(String(sign))});
          alter table ${table.quotedName} enable always trigger ${name}`
      })
      await alterBusyTable(session, table.quotedName, async () => await session.query(ddl.join(';\n')))
    }
  }

  /** Describes the triggers. If the description changes, some changes may not be in the log. */
  async describeTriggers (): Promise<string> {
    const [row] = await this.#session.query(`
      select string_agg(concat(t.oid, ' ', t.xmin, ' ', tgenabled), ',' order by t.oid) as triggers
      from ${this.#triggersSql}`)
    return String(row?.triggers)
  }

  async listChangedTables (tables: readonly TenantTable[]): Promise<ChangedTable[]> {
    const { sql } = this.#session
    const rows = await sql<Array<{ root: number, oid: number, name: string, entries: number }>>`
      select coalesce(pg_partition_root(part)::oid, part) as root, part as oid, part::regclass::text as name,
        (count(*) + sum(octet_length(image)) / ${BYTES_PER_ENTRY}::int)::float8 as entries
      from ${sql.unsafe(this.#log)} group by part`
    return tables.flatMap((table) => {
      const own = rows.filter(({ root }) => root === table.relation.oid)
      const entries = own.reduce((sum, each) => sum + each.entries, 0)
      return own.length === 0 ? [] : { table, entries, parts: new Map(own.map(({ oid, name }) => [oid, name])) }
    })
  }

  /** A query of the rows by which the table now differs, with `SIGN` and then the columns. */
  buildChangesSql ({ table, parts }: ChangedTable, columns: readonly string[]): string {
    // OFFSET 0 keeps Postgres from parsing the text once for each column.
    return [...parts].map(([oid, name]) => `
      select ${toColumnList([SIGN, ...columns])} from (
        select sign(total)::integer as ${SIGN}, (parsed).* from (
          select image::${name} as parsed, sum(sign) as total from ${this.#log} where part = ${oid}
          group by image having sum(sign) <> 0 offset 0
        ) as net, generate_series(1, abs(total))
      ) as changes where ${table.condition}`).join(' union all ')
  }

  /** Removes the entries that the transaction's snapshot sees. */
  async clear (): Promise<void> {
    await this.#session.query(`delete from ${this.#log}`)
  }

  /** Removes whatever `start` has created. If a table is too busy, its triggers stay but do nothing. */
  async stop (): Promise<void> {
    const session = this.#session
    const triggers = await session.transaction('read committed', async () => {
      const [found] = await session.query(`select to_regclass(${literal(this.#log)}) is not null as "hasLog"`)
      if (found?.hasLog !== true) return undefined
      await session.query(this.#buildFunctionSql(''))
      return await session.query<{ table: string, drops: string }>(`
        select tgrelid::regclass::text as table,
          string_agg(format('drop trigger if exists %I on %s', tgname, tgrelid::regclass), ';') as drops
        from ${this.#triggersSql} and tgparentid = 0 group by tgrelid`)
    })
    if (triggers === undefined) return
    for (const { table, drops } of triggers) {
      await alterBusyTable(session, table, async () => await session.query(drops), REMOVAL_LIMIT_MS)
    }
    await session.transaction('read committed', async () =>
      await session.query(`drop function ${this.#function}(); drop table ${this.#log}`))
  }

  get #triggersSql (): string {
    return `pg_depend join pg_trigger t on classid = 'pg_trigger'::regclass and t.oid = objid
      where refclassid = 'pg_proc'::regclass and refobjid = to_regprocedure(${literal(`${this.#function}()`)})`
  }

  #buildFunctionSql (statements: string): string {
    return `create or replace function ${this.#function} () returns trigger language plpgsql security definer
      set search_path = pg_catalog, pg_temp ${buildSetClauses('set', TEXT_SETTINGS).join(' ')}
      as ${literal(`begin ${statements} return null; end`)}`
  }
}
