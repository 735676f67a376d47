// Version 1 of the stored usage, as literal SQL and keys. Only the days and times follow the clock.
import t from 'tap'
import { startService } from '../features/limits/support.js'
import { code } from '../helpers/app.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { restoreRedis } from './snapshots.js'

const today = Math.floor(Date.now() / 86_400_000)
const firstOfMonth = today - new Date().getUTCDate() + 1
const soon = Date.now() + 3_600_000
/** The digest of the name `emails` and the key `job:1`. */
const KEY = 'Bq0z1OqEpdhExVrXoxjmVX'

const TABLES = `
  create schema tenancy;
  create table tenancy.format_versions (component text primary key, version integer not null);
  insert into tenancy.format_versions values ('usage', 1);
  create table tenancy.usage_accounts (tenant_id text collate "C" primary key, state jsonb not null);
  create table tenancy.usage_days (
    tenant_id text collate "C", day integer, name text collate "C", amount numeric not null,
    primary key (tenant_id, day, name)
  );
  create table tenancy.usage_keys (
    tenant_id text collate "C", key text collate "C", amount bigint not null, expires_at bigint not null,
    primary key (tenant_id, key)
  );
  create table tenancy.usage_purges (mark text collate "C" primary key, purged_at bigint not null);
  create table tenancy.usage_writers (
    writer text collate "C" primary key, sequence bigint not null, written_at bigint not null
  );
  insert into tenancy.usage_accounts values ('acme', '{
    "quotas": { "emails": { "day": ${today}, "inDay": 2, "inMonth": 5, "total": 9 } },
    "storedBytes": 700,
    "holds": { "token": { "file": "file", "bytes": 200, "isLock": false, "expiresAt": ${soon} } }
  }');
  insert into tenancy.usage_days values ('acme', ${today}, 'requests', 12), ('acme', ${today}, 'databaseMs', 1.5);
  insert into tenancy.usage_keys values ('acme', '${KEY}', 2, ${soon})`

const PREFIX = 'tenancy:v1:default:usage:t:acme:'
const KEYS = {
  [`${PREFIX}quotas`]: { hash: { emails: `${today} 2 5 9` } },
  [`${PREFIX}bytes`]: { string: '700' },
  [`${PREFIX}holds`]: { hash: { token: `file 200 0 ${soon}` } },
  [`${PREFIX}keys`]: { hash: { [KEY]: '2' } },
  [`${PREFIX}key-expiry`]: { zset: { [KEY]: String(soon) } },
  [`${PREFIX}month:${firstOfMonth}`]: { hash: { [`${today}:requests`]: '12', [`${today}:databaseMs`]: '1.5' } }
}

async function useStoredUsage (t, options): Promise<void> {
  const { app } = await startService(t, options)
  const plan = { storageBytes: 1000, quotas: { emails: { max: 6, per: 'month' } } }
  await app.tenancy.tenants.create({ id: 'acme', data: { plan } })
  t.strictSame(await app.usage('acme'), { requests: 12, databaseMs: 1.5, jobs: 0, emails: 5, storageBytes: 700 })
  t.equal(await app.add('acme', 'emails', 2, { idempotencyKey: 'job:1' }), 5)
  t.equal(await app.add('acme', 'emails', 1), 6)
  await t.rejects(app.upload('acme', 'new', 101), code('QUOTA_EXCEEDED'))
}

t.test('usage of version 1 in Postgres is read and added to', async (t) => {
  const { url } = await testPostgres(t)
  await query(url, TABLES)
  await useStoredUsage(t, { url })
})

t.test('usage of version 1 in Redis is read and added to', { skip: redisServer.skip }, async (t) => {
  const redis = (await testRedis(t)).client()
  await restoreRedis(redis, KEYS)
  await useStoredUsage(t, { redis })
})
