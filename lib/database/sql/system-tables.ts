// The plugin's own tables and functions. They are stored formats, so never change a released step: add a new one.
import { identifier } from '../../shared/postgres/quote.js'
import type { SetupStep } from '../../shared/postgres/versioned-setup.js'
import { toQualifiedName } from './identifiers.js'

/** The SQLSTATE that `enter` raises. */
export const NO_SUCH_SCHEMA = 'TN001'

/** The name of the ledger in a tenant's own schema. It is there so that a dump of the schema includes it. */
export const SCHEMA_LEDGER = '_tenancy_migrations'

/** The policy that opens a table to its tenant while row security is on and the app has written no policy for it. */
export const OPEN_POLICY = 'tenancy_open'

/** Where one ledger is stored. Several ledgers can share a table, and its `target` column tells them apart. */
export interface LedgerAddress {
  /** Quoted, with its schema. */
  readonly table: string
  /** The value of `target`. */
  readonly key: string
}

const toSystemLedgerTable = (systemSchema: string): string => `${identifier(systemSchema)}.migrations`

export function locateSchemaLedger (schema: string): LedgerAddress {
  return { table: toQualifiedName({ schema, name: SCHEMA_LEDGER }), key: 'tenant' }
}

/** The ledger of a folder that is applied to a whole database. */
export function locateDatabaseLedger (systemSchema: string, folder: 'tenant' | 'central' | 'shared'): LedgerAddress {
  return { table: toSystemLedgerTable(systemSchema), key: folder }
}

export function locateRowTablesLedger (systemSchema: string, rowSchema: string): LedgerAddress {
  return { table: toSystemLedgerTable(systemSchema), key: `rows:${rowSchema}` }
}

/** The ledger of one row tenant's per-tenant migrations. */
export function locateRowTenantLedger (systemSchema: string, tenantId: string): LedgerAddress {
  return { table: toSystemLedgerTable(systemSchema), key: `tenant:${tenantId}` }
}

/** While a migration that runs in parts is unfinished, `applied_at` is null and `steps` lists what is done. */
export function buildLedgerDdl (table: string): string {
  return `
    create table ${table} (
      target text collate "C" not null,
      name text collate "C" not null,
      checksum text not null,
      applied_at timestamptz,
      steps text[] not null default '{}',
      format integer not null default 1,
      primary key (target, name)
    )`
}

/**
 * Each transaction starts with a call of `enter`, which clears whatever an earlier tenant left in the session, and sets
 * the next tenant's role, search path and id until the transaction ends. It is a function because separate statements
 * would cost several times as much. The result follows CREATE, and `checks` are statements that run after the reset.
 *
 * A backslash at the end of a line continues the line, which keeps the function's stored text as it was released.
 */
export function buildEnterDefinition (schema: string, checks = ''): string {
  return `function ${schema}.enter (as_role text, path text, tenant text, own_schema text, timeout text) \
returns void language plpgsql as $$
    declare
      ignored pg_catalog.text;
    begin
      reset all;
      execute 'close all';
      discard sequences;
      if pg_catalog.pg_my_temp_schema() <> 0 then
        discard temp;
      end if;
      ignored := pg_catalog.pg_advisory_unlock_all()::pg_catalog.text || \
pg_catalog.set_config('statement_timeout', timeout, true);
      -- A pooler sets the encoding with SET, which the reset has undone.
      if pg_catalog.pg_client_encoding() <> 'UTF8' then
        set client_encoding = utf8;
      end if;${checks}
      if tenant is null then
        reset role;
        ignored := pg_catalog.set_config('search_path', \
pg_catalog.concat_ws(', ', nullif(pg_catalog.current_setting('search_path'), ''), 'pg_temp'), true);
        return;
      end if;
      -- Postgres skips a missing schema on the search path without complaint.
      if pg_catalog.to_regnamespace(own_schema) is null then
        raise exception 'schema % does not exist', own_schema using errcode = '${NO_SUCH_SCHEMA}';
      end if;
      ignored := pg_catalog.set_config('search_path', path, true) || \
pg_catalog.set_config('tenancy.tenant_id', tenant, true);
      if as_role is null then
        reset role;
      else
        ignored := pg_catalog.set_config('role', as_role, true);
      end if;
    end $$`
}

/** For every database that the plugin uses. */
export const DATABASE_STEPS: readonly SetupStep[] = [
  (schema) => `
    ${buildLedgerDdl(`${schema}.migrations`)};

    create ${buildEnterDefinition(schema)}`
]

/**
 * For the central database. A null `database` stands for the database in the server's URL, so the placements in a
 * restored copy never point at the original.
 */
export const PLACEMENT_STEPS: readonly SetupStep[] = [
  (schema) => `
    create table ${schema}.placements (
      tenant_id text collate "C" primary key,
      incarnation text,
      isolation text not null,
      server text not null,
      database text,
      schema text not null,
      state text not null,
      adopted boolean not null,
      attempt text not null,
      created_at timestamptz not null default now()
    );
    create unique index placements_by_name on ${schema}.placements (server, coalesce(database, ''), schema)
      where isolation <> 'row' and state <> 'purged';
    create index placements_of_rows on ${schema}.placements (server, schema)
      where isolation = 'row' and state = 'ready'`
]

/** For the central database: each value that the `sharedTables` option has had. */
export const SHARED_LIST_STEPS: readonly SetupStep[] = [
  (schema) =>
    `create table ${schema}.shared_table_lists (checksum text primary key, tables jsonb not null, state text not null)`
]

/** For the central database: the places, other than its placement, that hold a tenant's data because of a transfer. */
export const COPY_STEPS: readonly SetupStep[] = [
  (schema) => `
    create table ${schema}.tenant_copies (
      id bigint primary key,
      tenant_id text collate "C" not null,
      isolation text not null,
      server text not null,
      database text,
      schema text not null,
      state text not null,
      keep_until timestamptz,
      created_at timestamptz not null default now()
    );
    create index tenant_copies_by_tenant on ${schema}.tenant_copies (tenant_id);
    create unique index tenant_copies_by_name on ${schema}.tenant_copies (server, coalesce(database, ''), schema)
      where isolation <> 'row' and state <> 'dropped'`
]
