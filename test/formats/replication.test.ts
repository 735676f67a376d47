import t from 'tap'
import { findDatabaseHandle } from '../../lib/database/handle.js'
import { databaseApp, valuesOf } from '../helpers/database.js'
import { query, testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)

/** Version 1 of both components, as every database has the first and the central one has both. Never edit them. */
const REPLICATION_1 = `
  create schema tenancy;
  create table tenancy.format_versions (component text primary key, version integer not null);
  insert into tenancy.format_versions values ('replication', 1);
  create table tenancy.replication (
    id text primary key default gen_random_uuid()::text, issued bigint not null default 0,
    applied bigint not null default 0, checksum text, is_complete boolean not null default false
  );
  insert into tenancy.replication default values`
const REPLICAS_1 = `
  insert into tenancy.format_versions values ('replicas', 1);
  create table tenancy.replicas (
    list text not null, server text not null, database text not null, checksum text not null, version bigint not null,
    is_done boolean not null, retry_at timestamptz not null, primary key (list, server, database)
  );
  create table tenancy.replica_checks (list text primary key, checked_at timestamptz not null)`
const PLANS = 'create table plans (name text primary key)'

t.test('replication goes on from stored records, even if the central ones are from an older backup', async (t) => {
  const [url, euUrl] = [await server.newDatabase(), await server.newDatabase()]
  await query(url, `${REPLICATION_1}; ${REPLICAS_1}; ${PLANS}; insert into plans values ('pro')`)
  await query(euUrl, `${REPLICATION_1}; ${PLANS};
    update tenancy.replication set applied = 1700000000000000, checksum = 'other', is_complete = true`)
  const { add, tenancy } = await databaseApp(t, url, {
    files: {},
    servers: { eu: { url: euUrl } },
    sharedTables: { replicate: ['plans'] },
    replicationInterval: 0
  })
  t.strictSame(await valuesOf(await add('a', { server: 'eu' }), 'select name from plans'), ['pro'])
  t.strictSame(await query(url, 'select server, database, is_done from tenancy.replicas'), [
    { server: 'eu', database: '', is_done: true }
  ])
  t.ok(await findDatabaseHandle(tenancy).cluster.replicas.claimCheck(1000))
})
