// An app whose ledgers hold every kind of entry. record-ledgers.ts leaves it half way through a migration.
import Fastify from 'fastify'
import { tenantTableSql, writeFiles } from '../database/migrations/folders.js'
import type { Load } from './app.js'

export const TENANTS = { row: 'row', schema: 'schema' }
export const INSERTS = 140

export const FIRST_FILES = {
  'central/20250101_plans.sql': '-- migrate:up\ncreate table plans (name text);\n-- migrate:down\ndelete from plans;\n',
  'shared/001_countries.up.sql': 'create table countries (code text)',
  'tenant/0000_notes.sql':
    `${tenantTableSql('notes', 'body text')} create table guarded (id int); alter table guarded enable ` +
    'row level security',
  'tenant/0000_left_over.sql': 'select 1',
  'tenant/meta/_journal.json': '{ "entries": [{ "tag": "0000_notes" }] }'
}

export const PER_TENANT_FILES = {
  'tenant/0001_welcome.sql': "-- tenancy:per-tenant\ninsert into notes (body) values ('welcome')"
}

/** None of its statements can run twice unnoticed. Releases rewrite the second and the third in different ways. */
export const longFile = (last: string) => ({
  'tenant/0002_long.sql': `-- tenancy:no-transaction
    create type public.mood as enum ();
    create function public.total() returns bigint language plpgsql as $$ begin return (select count(*) from public.notes); end $$;
    do $$ begin perform from pg_class where relname = 'notes'; create sequence public.counter; end $$;
    create index concurrently by_body on notes (body);
    ${"select nextval('counter');\n".repeat(INSERTS)}${last}`
})

export async function ledgerApp (load: Load, url: string, folder: string, files: Record<string, string>) {
  await writeFiles(folder, files)
  const app = Fastify()
  await app.register((await load('tenancy')).default, {
    centralDomains: ['app.test'],
    store: (await load('stores/postgres')).postgresStore({ url })
  })
  await app.register((await load('database')).default, {
    url, migrations: `${folder}/tenant`, centralMigrations: `${folder}/central`, sharedMigrations: `${folder}/shared`
  })
  return app
}
