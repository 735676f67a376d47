// The tables of the Postgres usage store, and its statements. Times are milliseconds, and days are days, since 1970.
import type { SetupStep } from '../../../shared/postgres/versioned-setup.js'
import { DAY_MS } from '../periods.js'
import { HISTORY_DAYS, MARK_MS } from './store.js'

export const COMPONENT = 'usage'

/** A database records how many steps it has run, so never edit, reorder or remove a released step. */
export const STEPS: readonly SetupStep[] = [
  (schema) => `
    create table ${schema}.usage_accounts (tenant_id text collate "C" primary key, state jsonb not null);

    create table ${schema}.usage_days (
      tenant_id text collate "C", day integer, name text collate "C", amount numeric not null,
      primary key (tenant_id, day, name)
    ) with (fillfactor = 80);
    create index usage_days_by_day on ${schema}.usage_days (day);

    create table ${schema}.usage_keys (
      tenant_id text collate "C", key text collate "C", amount bigint not null, expires_at bigint not null,
      primary key (tenant_id, key)
    );
    create index usage_keys_by_expiry on ${schema}.usage_keys (expires_at);

    create table ${schema}.usage_purges (mark text collate "C" primary key, purged_at bigint not null);

    create table ${schema}.usage_writers (
      writer text collate "C" primary key, sequence bigint not null, written_at bigint not null
    );

    revoke all on ${schema}.usage_accounts, ${schema}.usage_days, ${schema}.usage_keys, ${schema}.usage_purges,
      ${schema}.usage_writers from public`
]

/** How many rows one statement deletes, so that it ends well within the time limit. */
export const DELETE_BATCH = 10_000

/** Every statement takes one parameter: a JSON object, whose `shift` is added to the clock. */
const GIVEN = `
  given as materialized (
    select json, floor(extract(epoch from clock_timestamp()) * 1000)::bigint + (json ->> 'shift')::bigint as now
    from (select $1::text::jsonb as json) as parameter
  )`

type Statement =
  | 'joinWriters' | 'waitForWriters' | 'lockAccount' | 'readForApply' | 'saveApplied' | 'flush' | 'read' | 'markPurged'
  | 'deleteAccount' | 'sweep'

export type Statements = Readonly<Record<Statement, string>>

/** `schema` is quoted. */
export function buildStatements (schema: string): Statements {
  /** The rows are locked in one order, so that two writers cannot deadlock. */
  const addToDays = (rows: string): string => `
    insert into ${schema}.usage_days as stored
    select id, day, name, sum(amount) from (${rows}) as added (id, day, name, amount)
    group by 1, 2, 3 order by 1, 2, 3
    on conflict (tenant_id, day, name) do update set amount = stored.amount + excluded.amount`
  const deleteSome = (table: string, condition: string): string => `
    delete from ${schema}.${table} where ctid = any (array(
      select ctid from ${schema}.${table} where ${condition} limit ${DELETE_BATCH}
    )) returning 1`
  const isTenant = "tenant_id = (select json ->> 'id' from given)"

  return {
    // Writers share this lock, and a purge takes it alone. So a writer either sees the purge's mark, or has committed
    // before the purge deletes. It is no advisory lock, because a tenant's own SQL could take one of those.
    joinWriters: `lock table ${schema}.usage_purges in row share mode`,
    waitForWriters: `lock table ${schema}.usage_purges in exclusive mode`,

    lockAccount: `
      insert into ${schema}.usage_accounts as stored values ($1::text::jsonb ->> 'id', '{}')
      on conflict (tenant_id) do update set state = stored.state where false`,

    readForApply: `
      with ${GIVEN}
      select jsonb_build_object(
        'now', now,
        'state', (select state from ${schema}.usage_accounts where ${isTenant}),
        'purgedAt', (select purged_at from ${schema}.usage_purges where mark = json ->> 'mark'),
        'keys', (
          select jsonb_object_agg(key, amount) from ${schema}.usage_keys
          where ${isTenant} and key = any (array(select jsonb_array_elements_text(json -> 'keys'))) and expires_at > now
        )
      )::text as answer from given`,

    saveApplied: `
      with ${GIVEN}, keys as (
        insert into ${schema}.usage_keys
        select json ->> 'id', key, value::bigint, (json ->> 'keysExpireAt')::bigint
        from given, jsonb_each_text(json -> 'keys')
        on conflict (tenant_id, key) do update set amount = excluded.amount, expires_at = excluded.expires_at
      ), days as (${addToDays(`
        select json ->> 'id', (json ->> 'day')::integer, key, value::numeric
        from given, jsonb_each_text(json -> 'counts')`)}
      )
      update ${schema}.usage_accounts set state = (select json -> 'state' from given) where ${isTenant}`,

    flush: `
      with ${GIVEN}, accepted as (
        insert into ${schema}.usage_writers as stored
        select json ->> 'writer', (json ->> 'sequence')::bigint, now from given
        on conflict (writer) do update set sequence = excluded.sequence, written_at = excluded.written_at
        where stored.sequence < excluded.sequence returning 1
      ), days as (${addToDays(`
        select id, day, key, value::numeric
        from accepted, given,
          jsonb_to_recordset(json -> 'entries') as entry (id text, mark text, since bigint, day integer, counts jsonb),
          jsonb_each_text(counts)
        where not exists (
          select from ${schema}.usage_purges where mark = entry.mark and (since is null or since <= purged_at)
        )`)}
      )
      select jsonb_build_object('now', now)::text as answer from given`,

    read: `
      with ${GIVEN}
      select jsonb_build_object(
        'now', now,
        'sequence', (select sequence from ${schema}.usage_writers where writer = json ->> 'writer'),
        'accounts', (
          select jsonb_agg(jsonb_build_object(
            'state', (select state from ${schema}.usage_accounts where tenant_id = account ->> 'id'),
            'purgedAt', (select purged_at from ${schema}.usage_purges where mark = account ->> 'mark'),
            'counts', (
              select jsonb_object_agg(name, amount) from (
                select name, sum(amount) as amount from ${schema}.usage_days
                where tenant_id = account ->> 'id'
                  and day between (json ->> 'from')::integer and (json ->> 'to')::integer
                group by name
              ) as sums
            )
          ) order by position)
          from jsonb_array_elements(json -> 'accounts') with ordinality as wanted (account, position)
        )
      )::text as answer from given`,

    markPurged: `
      with ${GIVEN}
      insert into ${schema}.usage_purges select json ->> 'mark', now from given
      on conflict (mark) do update set purged_at = excluded.purged_at`,

    deleteAccount: `
      with ${GIVEN},
        account as (delete from ${schema}.usage_accounts where ${isTenant}),
        days as (${deleteSome('usage_days', isTenant)}),
        keys as (${deleteSome('usage_keys', isTenant)})
      select greatest((select count(*) from days), (select count(*) from keys))::text as answer`,

    sweep: `
      with ${GIVEN},
        days as (${deleteSome('usage_days', `day < (select (now / ${DAY_MS} - ${HISTORY_DAYS})::integer from given)`)}),
        keys as (${deleteSome('usage_keys', 'expires_at <= (select now from given)')}),
        purges as (delete from ${schema}.usage_purges where purged_at < (select now - ${MARK_MS} from given)),
        writers as (delete from ${schema}.usage_writers where written_at < (select now - ${MARK_MS} from given))
      select greatest((select count(*) from days), (select count(*) from keys))::text as answer`
  }
}
