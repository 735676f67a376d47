// Reads which migrations another tool has applied, from that tool's own table. Nothing here writes to it.
import { createHash } from 'node:crypto'
import type { ISql } from 'postgres'
import { TenancyError } from '../../../shared/errors.js'
import { identifier } from '../../../shared/postgres/quote.js'
import { quote } from '../../../shared/text.js'
import { getStrategy } from '../../isolation/strategies.js'
import type { Location } from '../../location.js'
import { toQualifiedName } from '../../sql/identifiers.js'
import { readJournal } from '../files/journal.js'
import { compareVersions, findFlywayVersion, flywayVersion } from '../files/layout-flyway.js'
import { getJournalPath } from '../files/layouts.js'
import { parseLeadingNumber } from '../files/listing.js'
import { isSchemaModule, type Folder, type Migration, type Tool } from '../script.js'

type Row = Readonly<Record<string, string | null>>

export interface OtherLedger {
  /** Quoted, with its schema. */
  readonly table: string
  readonly tool: Tool
  readonly columns: readonly string[]
}

/** What a format needs in order to turn its tool's rows into the folder's migrations. */
interface ReadContext {
  readonly rows: readonly Row[]
  readonly folder: Folder
  /** The folder's migrations that the other tool could have run. */
  readonly migrations: readonly Migration[]
  /** Finds the migration that passes the test. If none does, it throws an error that names the entry `label`. */
  find (label: string | null | undefined, test: (migration: Migration) => boolean): Migration
  /** Creates the error for an entry that the tool began and did not finish. */
  unfinished (label: string | null | undefined): Error
}

interface Format {
  readonly tool: Tool
  readonly table: string
  readonly columns: readonly string[]
  read (context: ReadContext): Migration[] | Promise<Migration[]>
}

const byNumber = (column: string) => (a: Row, b: Row): number => Number(a[column]) - Number(b[column])
const hasNumber = (version: string | null | undefined) => ({ name }: Migration): boolean =>
  /^\d/.test(name) && String(parseLeadingNumber(name)) === version?.replace(/^0+(?=\d)/, '')

async function readDrizzle ({ rows, folder, find }: ReadContext): Promise<Migration[]> {
  const journal = folder.path === undefined ? [] : await readJournal(getJournalPath(folder.path)) ?? []
  const hashes = new Map(
    folder.migrations.map(({ name, up }) => [createHash('sha256').update(up.text).digest('hex'), name])
  )
  return rows.map((row) => {
    // drizzle-kit 1.x starts each folder's name with its time.
    const time = new Date(Number(row.created_at)).toJSON()?.replace(/\D/g, '').slice(0, 14)
    const known =
      row.name ?? journal.find(({ when }) => String(when) === row.created_at)?.name ?? hashes.get(row.hash ?? '')
    return find(known ?? row.created_at, ({ name }) =>
      known === undefined ? name.startsWith(`${time}_`) : name === known
    )
  })
}

function readFlyway ({ rows, migrations, find, unfinished }: ReadContext): Migration[] {
  const applied = new Set<Migration>()
  for (const row of rows.toSorted(byNumber('installed_rank'))) {
    if (row.success !== 'true') throw unfinished(row.script)
    // Repeatable migrations have no version. They are safe to run again, so they stay pending.
    if (row.version == null || row.type === 'SCHEMA') continue
    const version = flywayVersion(row.version)
    const order = ({ name }: Migration): number => compareVersions(findFlywayVersion(name) ?? '0', version)
    if (row.type?.includes('BASELINE') === true) {
      for (const migration of migrations) if (order(migration) <= 0) applied.add(migration)
    } else if (row.type?.startsWith('UNDO') === true) {
      for (const migration of applied) if (order(migration) === 0) applied.delete(migration)
    } else if (!rows.some((other) => other.type === 'DELETE' && other.version === row.version)) {
      applied.add(find(row.script, (migration) => order(migration) === 0))
    }
  }
  return [...applied]
}

/** Knex records a file's name, and Kysely that name without its extension. */
function readModules ({ rows, folder, find }: ReadContext): Migration[] {
  const toStem = ({ name }: Row): string | undefined => name?.normalize().replace(/\.[cm]?[jt]s$/, '')
  const listed = new Set(rows.map(toStem))
  const modules = folder.migrations.filter(({ name, up }) => listed.has(name) && up.moduleExport !== undefined)
  if (modules.length > 0 && !modules.some(isSchemaModule)) {
    throw new TenancyError(
      'BAD_MIGRATION',
      'The ledger lists migrations of Kysely or Knex. Set the option migrationClient of the database plugin'
    )
  }
  return rows.map((row) => find(row.name, ({ name }) => name === toStem(row)))
}

/** A table's columns decide its format. The first match counts, so the format with the fewest columns is last. */
const FORMATS: readonly Format[] = [
  { tool: 'drizzle', table: '__drizzle_migrations', columns: ['hash', 'created_at'], read: readDrizzle },
  {
    tool: 'flyway',
    table: 'flyway_schema_history',
    columns: ['installed_rank', 'version', 'type', 'script', 'success'],
    read: readFlyway
  },
  {
    tool: 'prisma',
    table: '_prisma_migrations',
    columns: ['migration_name', 'finished_at', 'rolled_back_at'],
    read: ({ rows, find, unfinished }) => rows.filter((row) => row.rolled_back_at === null).map((row) => {
      if (row.finished_at === null) throw unfinished(row.migration_name)
      return find(row.migration_name, ({ name }) => name === row.migration_name?.normalize())
    })
  },
  {
    tool: 'goose',
    table: 'goose_db_version',
    columns: ['id', 'version_id', 'is_applied'],
    // Older versions add a row for each rollback, so the last row of a version decides. Version 0 is goose's own.
    read: ({ rows, find }) =>
      [...new Map(rows.toSorted(byNumber('id')).map((row) => [row.version_id, row.is_applied]))]
        .filter(([version, isApplied]) => isApplied === 'true' && version !== '0')
        .map(([version]) => find(version, hasNumber(version)))
  },
  {
    tool: 'golang-migrate',
    table: 'schema_migrations',
    columns: ['version', 'dirty'],
    read: ({ rows, migrations, find, unfinished }) => rows.flatMap(({ version, dirty }) => {
      if (dirty === 'true') throw unfinished(version)
      const last = parseLeadingNumber(find(version, hasNumber(version)).name)
      return migrations.filter(({ name }) => parseLeadingNumber(name) <= last)
    })
  },
  {
    tool: 'sql-migrate',
    table: 'gorp_migrations',
    columns: ['id', 'applied_at'],
    read: ({ rows, find }) =>
      rows.map(({ id }) => find(id, ({ name }) => name === id?.normalize().replace(/\.sql$/i, '')))
  },
  { tool: 'knex', table: 'knex_migrations', columns: ['name', 'batch', 'migration_time'], read: readModules },
  { tool: 'kysely', table: 'kysely_migration', columns: ['name', 'timestamp'], read: readModules },
  {
    tool: 'dbmate',
    table: 'schema_migrations',
    columns: ['version'],
    read: ({ rows, find }) => rows.map(({ version }) => find(version, hasNumber(version)))
  }
]

const ALTERNATIVE = 'name the last applied migration in its place'

/** Drizzle keeps one ledger for a whole database, in its own schema. That says nothing about one tenant's schema. */
function listUsualSchemas (location: Location | undefined): string[] {
  if (location === undefined) return ['public', 'drizzle']
  const { sharesDatabase, sharesTables } = getStrategy(location)
  return sharesDatabase && !sharesTables ? [location.schema] : [location.schema, 'drizzle']
}

/** The usual names of other tools' ledgers. */
const OTHER_LEDGER_NAMES: readonly string[] = FORMATS.map(({ table }) => table)

/** Whether the name is that of another tool's ledger, or of the lock table or a sequence that goes with one. */
export function belongsToOtherLedger (name: string): boolean {
  return OTHER_LEDGER_NAMES.includes(name.replace(/(?:_lock)?(?:_(?:id|index)_seq)?$/, ''))
}

/** Finds other tools' ledgers at a location: the tables with their usual names, or the one table that is `named`. */
export async function findOtherLedgers (
  sql: ISql,
  location: Location | undefined,
  named?: string
): Promise<OtherLedger[]> {
  const [name, schema] = named?.split('.').map((part) => part.trim().replace(/^"(.*)"$/, '$1')).reverse() ?? []
  const names = name === undefined ? [...OTHER_LEDGER_NAMES] : [name]
  const schemas = schema === undefined ? listUsualSchemas(location) : [schema]
  const tables = await sql<Array<{ schema: string; name: string; columns: string[] }>>`
    select nspname::text as schema, relname::text as name,
      array(
        select attname::text from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped
      ) as columns
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where relname = any (${names}::text[]::name[])
      and nspname = any (${schemas}::text[]::name[]) and relkind = 'r' order by 1, 2`
  return tables.flatMap(({ schema, name, columns }) => {
    const tool = FORMATS.find((format) => format.columns.every((column) => columns.includes(column)))?.tool
    return tool === undefined ? [] : { table: toQualifiedName({ schema, name }), tool, columns }
  })
}

/** Resolves to the migrations that another tool has applied. `ledger` is its table's name, or `true` to find it. */
export async function readOtherLedger (
  sql: ISql,
  location: Location | undefined,
  folder: Folder,
  ledger: true | string
): Promise<Migration[]> {
  const found = await findOtherLedgers(sql, location, ledger === true ? undefined : ledger)
  const hasSchemaModules = folder.migrations.some(isSchemaModule)
  const [chosen, ...others] = [
    found.filter(({ tool }) => tool === folder.tool),
    found.filter(({ tool }) => (tool === 'kysely' || tool === 'knex') === hasSchemaModules)
  ].find(({ length }) => length > 0) ?? found
  const format = FORMATS.find(({ tool }) => tool === chosen?.tool)
  if (chosen === undefined || format === undefined) {
    const what =
      ledger === true
        ? 'No ledger of another tool was found'
        : `There is no table ${quote(ledger)} with the columns of a known tool's ledger`
    throw new TenancyError('INVALID', `${what}. Name its table as schema.table, or ${ALTERNATIVE}`)
  }
  if (others.length > 0) {
    throw new TenancyError(
      'INVALID',
      `There are several ledgers: ${[chosen, ...others].map(({ table }) => table).join(', ')}. Name one`
    )
  }

  const columns = [...new Set([...format.columns, ...chosen.columns.filter((each) => each === 'name')])].map(identifier)
  const migrations = folder.migrations.filter(
    ({ isPerTenant, isRepeatable }) => isPerTenant !== true && isRepeatable !== true
  )
  const subject = `The ledger ${chosen.table} of ${chosen.tool}`
  return await format.read({
    rows: await sql.unsafe<Row[]>(
      `select ${columns.map((column) => `${column}::text as ${column}`).join(', ')} from ${chosen.table}`
    ),
    folder,
    migrations,
    find (label, test) {
      const migration = folder.migrations.find(test)
      if (migration !== undefined) return migration
      throw new TenancyError(
        'CONFLICT',
        `${subject} lists ${quote(label)}, which the folder lacks. Restore its file, or ${ALTERNATIVE}`
      )
    },
    unfinished: (label) =>
      new TenancyError(
        'CONFLICT',
        `${subject} shows that ${quote(label)} did not finish. Resolve that with ${chosen.tool} first`
      )
  })
}
