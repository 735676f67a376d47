// Looks in Postgres itself for what moves have left behind.
import type { Tenant } from '../load/tenant.js'
import { ALL_TABLES, SERVERS, type ServerName } from '../protocol.js'
import { getPostgres, type Rig } from '../rig/rig.js'
import type { Tally } from './tally.js'

interface Named { name: string }

const CAPTURE_OBJECTS = `
  select 'the trigger ' || tgname as name from pg_trigger where tgname like 'tenancy\\_move\\_%'
  union all select 'the log ' || relname from pg_class where relname ~ '^move_\\d+$'
  union all select 'the function ' || proname from pg_proc where proname ~ '^move_\\d+$'`

/** For when no move is running. `databases` are those to look in, beside each server's main one. */
export async function checkMovesAreSettled (
  rig: Rig,
  tally: Tally,
  databases: ReadonlyArray<{ server: ServerName, database?: string }>
): Promise<void> {
  const mainDatabases = SERVERS.map((server) => ({ server, database: undefined }))
  for (const { server, database } of [...mainDatabases, ...databases]) {
    for (const { name } of await getPostgres(rig, server).query<Named>(CAPTURE_OBJECTS, [], database)) {
      tally.find('leftover', 'capture of changes', `${name}, in ${database ?? 'the main database'} on ${server}`)
    }
  }
  const unfinished = await rig.postgres.query<{ id: string, state: string }>(
    "select tenant_id as id, state from tenancy.tenant_copies where state not in ('kept', 'dropped')"
  )
  for (const { id, state } of unfinished) tally.find('leftover', 'copy', `a copy of tenant ${id} is ${state}`)
}

/** Lists the databases, the schemas and the owners of row-mode rows that a server has. */
async function listPlaces (rig: Rig, server: ServerName): Promise<string[]> {
  const postgres = getPostgres(rig, server)
  const tables = await postgres.query<Named>("select tablename as name from pg_tables where schemaname = 'public'")
  const rowOwners = ALL_TABLES.filter((table) => tables.some(({ name }) => name === table))
    .map((table) => `union select 'row ' || tenant_id from public.${table}`)
  const places = await postgres.query<Named>(`
    select 'database ' || datname as name from pg_database where not datistemplate and datname <> current_database()
    union select 'schema ' || nspname from pg_namespace
      where nspname !~ '^pg_' and nspname not in ('public', 'tenancy', 'information_schema')
    ${rowOwners.join(' ')}`)
  return places.map(({ name }) => `${name} on ${server}`)
}

function toPlace ({ id, mode, location }: Tenant): string {
  return `${mode} ${mode === 'row' ? id : location[mode]} on ${location.server}`
}

/** For the end of the run. Once the sources are dropped, the servers must hold each tenant once, and nothing else. */
export async function checkNothingIsLeft (rig: Rig, tally: Tally, fleet: readonly Tenant[]): Promise<void> {
  const moving = fleet.filter(({ moves }) => moves)
  await checkMovesAreSettled(rig, tally, moving.map(({ location }) => location))
  for (const { id } of moving) await rig.nodes[0].app.call('dropSource', id)
  const expected = new Set(fleet.map(toPlace))
  for (const server of SERVERS) {
    for (const place of await listPlaces(rig, server)) {
      if (!expected.has(place)) tally.find('leftover', 'data', `${place} is no tenant's placement`)
    }
  }
}
