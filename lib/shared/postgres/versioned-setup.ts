import { PostgresError, type ISql, type Sql } from 'postgres'
import { TenancyError } from '../errors.js'
import { toLockKey } from './lock-key.js'
import { identifier } from './quote.js'
import { transaction } from './transaction.js'

/** Takes the quoted name of the schema, and gives the SQL that raises the version by one. */
export type SetupStep = (schema: string) => string

const INSUFFICIENT_PRIVILEGE = '42501'
const DUPLICATE_TABLE = '42P07'

/**
 * Brings one component's tables in `schema` up to the version `steps.length`, all or nothing. When they are up to date
 * it only reads. A step that has been released never changes: add another.
 */
export async function setUp (sql: Sql, schema: string, component: string, steps: readonly SetupStep[]): Promise<void> {
  const quoted = identifier(schema)

  async function readVersion (db: ISql): Promise<number> {
    const [row] = await db<Array<{ version: number }>>`
      select version from ${db.identifier(schema, 'format_versions')} where component = ${component}`
    return row?.version ?? 0
  }

  async function inspect (db: ISql): Promise<{ hasSchema: boolean, hasVersions: boolean, version: number }> {
    const [found] = await db<Array<{ versions: boolean }>>`
      select exists (
        select from pg_catalog.pg_class where relnamespace = n.oid and relname = 'format_versions'
      ) as versions
      from pg_catalog.pg_namespace n where nspname = ${schema}`
    const hasVersions = found?.versions === true
    const version = hasVersions ? await readVersion(db) : 0
    if (version > steps.length) {
      throw new TenancyError(
        'UNSUPPORTED',
        `The ${component} tables in the schema ${quoted} have format ${version}, and this release knows format ` +
          `${steps.length}. Upgrade fastify-tenancy`
      )
    }
    return { hasSchema: found !== undefined, hasVersions, version }
  }

  try {
    if ((await inspect(sql)).version === steps.length) return
    await transaction(sql, async (tx) => {
      // All components share one lock, because whichever comes first creates the schema.
      await tx`select pg_advisory_xact_lock(${toLockKey(`setup ${schema}`)}::bigint)`
      const { hasSchema, hasVersions, version } = await inspect(tx)
      if (version === steps.length) return
      // "If not exists" would ask for the right to create even when there is nothing to create.
      if (!hasSchema) await tx.unsafe(`create schema ${quoted}`)
      if (!hasVersions) {
        await tx.unsafe(`create table ${quoted}.format_versions (component text primary key, version integer not null)`)
      }
      for (const step of steps.slice(version)) await tx.unsafe(step(quoted))
      await tx`
        insert into ${tx.identifier(schema, 'format_versions')} values (${component}, ${steps.length})
        on conflict (component) do update set version = excluded.version`
    })
  } catch (cause) {
    const code = cause instanceof PostgresError ? cause.code : undefined
    if (code === INSUFFICIENT_PRIVILEGE) {
      throw new TenancyError(
        'BAD_OPTION',
        `The database user may not read or set up the ${component} tables in the schema ${quoted}. ` +
          'Boot once as a user who may create them, and grant this one the use of the schema and its tables',
        { cause }
      )
    }
    if (code === DUPLICATE_TABLE) {
      throw new TenancyError(
        'BAD_OPTION',
        `The schema ${quoted} has other tables under the names that the ${component} needs. Choose another namespace`,
        { cause }
      )
    }
    throw cause
  }
}
