// Stored formats. A step that has been released never changes: add another.
import type { SetupStep } from '../../shared/postgres/versioned-setup.js'

/** The SQLSTATE that `enter` raises. */
export const NO_SUCH_SCHEMA = 'TN001'

/** The ledger inside a tenant's own schema, where a dump and restore of that schema takes it along. */
export const OWN_LEDGER = '_tenancy_migrations'

/** The policy that opens a table to its tenant while row security is on and the app has written no policy for it. */
export const OPEN_POLICY = 'tenancy_open'

/** `steps` is what has been done of a migration that runs in several parts, while `applied_at` is null. */
export function ledgerDdl (table: string): string {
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
 * In every database that the plugin uses. `enter` starts each transaction: it clears whatever an earlier tenant left in
 * the session, and binds the next one until the transaction ends. It is a function because a statement for each of
 * these costs several times as much.
 */
export const DATABASE_STEPS: readonly SetupStep[] = [
  (schema) => `
    ${ledgerDdl(`${schema}.migrations`)};

    create function ${schema}.enter (as_role text, path text, tenant text, own_schema text, timeout text) returns void language plpgsql as $$
    declare
      ignored pg_catalog.text;
    begin
      reset all;
      execute 'close all';
      discard sequences;
      if pg_catalog.pg_my_temp_schema() <> 0 then
        discard temp;
      end if;
      ignored := pg_catalog.pg_advisory_unlock_all()::pg_catalog.text || pg_catalog.set_config('statement_timeout', timeout, true);
      -- A pooler sets the encoding with SET, which the reset has undone.
      if pg_catalog.pg_client_encoding() <> 'UTF8' then
        set client_encoding = utf8;
      end if;
      if tenant is null then
        reset role;
        ignored := pg_catalog.set_config('search_path', pg_catalog.concat_ws(', ', nullif(pg_catalog.current_setting('search_path'), ''), 'pg_temp'), true);
        return;
      end if;
      -- Postgres skips a missing schema on the search path without complaint.
      if pg_catalog.to_regnamespace(own_schema) is null then
        raise exception 'schema % does not exist', own_schema using errcode = '${NO_SUCH_SCHEMA}';
      end if;
      ignored := pg_catalog.set_config('search_path', path, true) || pg_catalog.set_config('tenancy.tenant_id', tenant, true);
      if as_role is null then
        reset role;
      else
        ignored := pg_catalog.set_config('role', as_role, true);
      end if;
    end $$`
]

/**
 * In the central database. A null `database` is that of the server's URL, so a restored copy never points at the
 * original.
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
    create index placements_of_rows on ${schema}.placements (server, schema) where isolation = 'row' and state = 'ready'`
]
