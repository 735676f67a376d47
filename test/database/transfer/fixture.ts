// An app whose tables have everything that is hard to copy, on an owner who is no superuser.
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { text } from 'drizzle-orm/pg-core'
import { tenantTable } from '../../../plugins/drizzle.js'
import tenantPostgres from '../../../plugins/postgres.js'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { buildApp, code } from '../../helpers/app.js'
import { migrationOf } from '../../helpers/database.js'
import { ordinaryOwner } from '../../helpers/hosted.js'
import { query } from '../../helpers/postgres.js'
import { folderOf, tenantTableSql as table, writeFiles } from '../migrations/folders.js'

export const TABLES = `
  create type mood as enum ('calm', 'cross, "very"');
  create sequence invoice_numbers start 100;
  ${table('teams', 'id integer generated always as identity, name text, lead integer, primary key (tenant_id, id)')}
  ${table('people', `id serial, team integer not null, email text not null, boss integer,
    shout text generated always as (upper(email)) stored, mood mood, moods mood[], grid integer[], photo bytea,
    seen timestamptz, span interval, ratio float8, price numeric(8, 2), raw json, doc jsonb, "Odd ""name" text,
    primary key (tenant_id, id), unique (tenant_id, email),
    foreign key (tenant_id, team) references teams on delete cascade,
    foreign key (tenant_id, boss) references people on delete set null (boss)`)}
  alter table teams add foreign key (tenant_id, lead) references people;
  create index on people (tenant_id, lower(email));
  ${table('badges', `email text not null, badge text not null, primary key (tenant_id, email, badge),
    foreign key (tenant_id, email) references people (tenant_id, email) on update cascade on delete cascade`)}
  ${table('seats', 'id integer, place integer, visits integer, primary key (tenant_id, id), unique (tenant_id, place)')}
  ${table('tickets', 'seat integer, foreign key (tenant_id, seat) references seats on delete cascade')}
  ${table('audit', 'line text')}
  ${table('readings', 'id integer, day date, value text, primary key (tenant_id, id, day)')
    .replace(/\);/, ') partition by range (day);')}
  create table readings_old partition of readings for values from (minvalue) to ('2020-01-01');
  create table readings_new (value text, day date not null, id integer not null, tenant_id text not null);
  alter table readings attach partition readings_new for values from ('2020-01-01') to (maxvalue);
  create function note () returns trigger language plpgsql as $$ begin
    if current_setting('tenancy.tenant_id', true) <> '' then insert into audit (line) values (tg_op); end if;
    return null;
  end $$;
  create trigger noted after insert or update on people for each row
    when (new.email <> 'silent') execute function note();
  create trigger noted after insert on readings for each row execute function note();
  create trigger noted_once after insert or delete on teams execute function note();
  create constraint trigger noted_late after insert on badges initially deferred for each row execute function note()`

export const SHARED_NOTES = await migrationOf({ notes: tenantTable('notes', { body: text() }, { sharing: true }) })

export const TABLE_NAMES = ['audit', 'badges', 'people', 'readings', 'seats', 'teams', 'tickets']

/** Gives a tenant rows with the same keys as every other tenant's, and other values. */
export async function fill (pg, mark: string): Promise<void> {
  await pg.query(`
    insert into teams (id, name) overriding system value values (1, '${mark} one'), (2, '${mark} two');
    insert into people
      (id, team, email, boss, mood, moods, grid, photo, seen, span, ratio, price, raw, doc, "Odd ""name")
    values
      (1, 1, 'ann@${mark}', 2, 'cross, "very"', '{calm,NULL}', '[0:1][2:3]={{1,2},{3,4}}', '\\x00ff0a5c2e',
        '2020-02-03 04:05:06.789+07', '-1 mon 2 days -00:00:03.5', 0.1::float8 + 0.2, 12.5, '{"b": 1,  "a": 1e2}',
        'null', E'line\\r\\n\\\\.\\n"quoted", ${mark}'),
      (2, 2, 'bob@${mark}', 1, null, '{}', null, '', 'infinity', null, '-0', null, null, null, '');
    update teams set lead = id;
    insert into badges (email, badge) values ('ann@${mark}', 'gold'), ('bob@${mark}', '\\.');
    insert into seats (id, place, visits) values (1, 1, 0), (2, 2, 0);
    insert into tickets (seat) values (1), (1), (2);
    insert into audit (line) values ('twin'), ('twin'), (null), (''), ('\\.');
    insert into readings (id, day, value) values (1, '2019-01-01', '${mark}'), (1, '2021-01-01', '${mark}');
    select nextval('invoice_numbers')`)
}

/** All that the tenant can read, without its id. */
export async function readAll (pg, tables = TABLE_NAMES) {
  const texts = tables.map((name) =>
    `(select json_agg(x order by x) from (select (to_jsonb(t) - 'tenant_id')::text || ${
      name === 'people' ? 'concat(grid, raw, ratio, doc is null)' : "''"} as x from ${name} t) as rows) as ${name}`)
  return (await pg.query(`select ${texts.join(', ')}`)).rows[0]
}

export async function tempFolder (t): Promise<string> {
  const path = await mkdtemp(join(tmpdir(), 'test-transfer-'))
  t.teardown(() => rm(path, { recursive: true, force: true }))
  return path
}

let count = 0

/** `server` has the central database. `other` becomes the server `eu`. `start` boots another process on the same. */
export async function transferApp (t, server, config = {}) {
  const { other = server, files = { '0000_tables.sql': TABLES }, ...given } = config
  const name = `owner${++count}`
  const owner = await ordinaryOwner(server, name)
  const eu = await ordinaryOwner({ uniqueName: server.uniqueName, ...other }, `${name}eu`)
  const migrations = await folderOf(t, files)
  const options = { url: owner.url, migrations, prefix: `${owner.user.slice(5)}_`, servers: { eu: { url: eu.url } } }

  async function start ({ transfer = {}, core = {}, ...rest } = {}) {
    const app = await buildApp(t, { store: postgresStore({ url: owner.url }), ...core }, { seed: false })
    await app.register(tenantPostgres, { ...options, ...rest })
    if (transfer !== false) await app.register(tenantTransfer, transfer)
    const { tenancy } = app
    const pgOf = async (id) => await tenancy.run(id, (scope) => scope.pg)
    return {
      app,
      tenancy,
      transfer: tenancy.transfer,
      tenants: tenancy.tenants,
      pgOf,
      read: async (id, tables?) => await readAll(await pgOf(id), tables),
      async add (id, database, isFilled = files['0000_tables.sql'] === TABLES) {
        await tenancy.tenants.create({ id, database })
        const pg = await pgOf(id)
        if (isFilled) await fill(pg, id)
        return pg
      }
    }
  }
  const folder = await tempFolder(t)
  const write = (more) => writeFiles(migrations, more)
  return { ...await start(given), start, owner, eu, options, write, archive: join(folder, 'tenant.tar.gz') }
}

/** The objects and records that transfers have left in these databases, apart from fences and kept sources. */
export async function listLeftovers (...owners): Promise<string[]> {
  const [central] = owners
  const found = await Promise.all(owners.map(({ asSuperuser }) => query(asSuperuser, `
    select tgname::text as name from pg_trigger where tgname ~ '^tenancy_move'
    union all select relname from pg_class where relname ~ '^move_'
    union all select proname from pg_proc where proname ~ '^move_'
    union all select nspname from pg_namespace where nspname ~ 'staging'
    union all select datname from pg_database where datname ~ 'staging' and datdba = '${central.user}'::regrole`)))
  const copies = await query(central.asSuperuser, `
    select state as name from tenancy.tenant_copies where state not in ('kept', 'dropped')`)
  return [...found.flat(), ...copies].map(({ name }) => name)
}

/** Calls `work` when the transfer first reports the step. The transfer does not wait for it. */
export function at (step: string, work: () => unknown) {
  const state = { result: undefined, isCalled: false }
  return Object.defineProperty({
    onProgress (progress) {
      if (progress.step !== step || state.isCalled) return
      state.isCalled = true
      state.result = work()
      Promise.resolve(state.result).catch(() => {})
    }
  }, 'result', { get: () => state.result })
}

export const refusal = (message: RegExp) => ({ ...code('TRANSFER_REFUSED'), message })

export const values = async (pg, text, params?) =>
  (await pg.query(text, params)).rows.map((row) => Object.values(row)[0])
