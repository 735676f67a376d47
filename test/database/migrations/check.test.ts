import t from 'tap'
import { code } from '../../helpers/app.js'
import { databaseApp } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { dedicatedPostgres, query, testPostgres } from '../../helpers/postgres.js'
import { appWith, folderOf, tenantTableSql } from './folders.js'

const server = await testPostgres(t)
const statuses = ({ modes }) => Object.fromEntries(modes.map(({ isolation, status }) => [isolation, status]))
const problemsOf = ({ modes }, mode) => modes.find(({ isolation }) => isolation === mode).problems

t.test('a sound folder passes in every mode, and nothing is left behind', async (t) => {
  const url = await server.newDatabase()
  const { tenancy } = await databaseApp(t, url)
  hasFields(t, await tenancy.migrations.check(), { ok: true, modes: Array(3).fill({ status: 'passed' }) })
  t.strictSame(
    await query(
      url,
      `select datname from pg_database where datname ~ 'check' and pg_get_userbyid(datdba) = current_user
      union all select relname from pg_class where relname = 'plans'`
    ),
    []
  )
  t.strictSame(await query(url, 'select from tenancy.placements'), [])
  for (const isolation of [[], ['rows'], 'row']) {
    await t.rejects(tenancy.migrations.check({ isolation }), code('INVALID'))
  }
})

t.test('only the modes that the app uses decide the result', async (t) => {
  const { migrations, add } = await appWith(t, await server.newDatabase(), {
    '0_pots.sql': 'create table pots (id int)'
  })
  const result = await migrations.check()
  t.strictSame([result.ok, statuses(result)], [true, { database: 'passed', schema: 'passed', row: 'failed' }])
  hasFields(t, problemsOf(result, 'row'), [/public\.pots has no tenant policy/])
  t.equal((await migrations.check({ isolation: ['row'] })).ok, false)
  await add('a', { isolation: 'row' })
  t.equal((await migrations.check()).ok, false)
})

t.test('it finds what only a second tenant, or a comparison, shows', async (t) => {
  for (const [sql, message] of [
    [
      'create publication everything for all tables',
      /The second tenant could not be migrated.*"0_a" failed.*"everything" already exists/
    ],
    [
      'create table pots (id int); do $$ begin if not exists (select from pg_publication) then create ' +
        'publication p; alter table pots add size int; end if; end $$',
      /the second lacks the column pots\.size integer/
    ],
    [
      "create table pots (id int); insert into pots select 1 where current_schema() = 'pub' || 'lic'",
      /a schema tenant has 0 rows in pots, and not 1/
    ],
    [
      'create table pots (id int); alter table pots enable row level security; create policy p on pots to ' +
        'pg_monitor using (true)',
      /cannot read the table "pots"/
    ],
    ['create table pots (id int);\nalter table pots set schema pg_toast', /at line 2 of .*0_a\.sql/]
  ]) {
    const result = await (
      await appWith(t, await server.newDatabase(), { '0_a.sql': sql })
    ).migrations.check({ isolation: ['schema'] })
    hasFields(t, [result.ok, problemsOf(result, 'schema').join('\n')], [false, message], sql)
  }
})

t.test('a table in another schema fails the modes whose tenants cannot use it', async (t) => {
  const check = async (sql, options) =>
    await (await appWith(t, await server.newDatabase(), { '0_a.sql': sql }, options)).migrations.check()
  const runs = 'create schema if not exists flow; create table if not exists flow.runs (id int)'
  const result = await check(runs)
  t.strictSame([result.ok, statuses(result)], [false, { database: 'passed', schema: 'failed', row: 'failed' }])
  for (const mode of ['schema', 'row']) {
    hasFields(t, problemsOf(result, mode), [/flow\.runs is outside the tenant's schema.*isolation: 'database'/], mode)
  }

  const passed = { database: 'passed', schema: 'passed', row: 'passed' }
  t.strictSame(statuses(await check(`${runs}; drop table flow.runs`)), passed, 'dropped again')
  t.strictSame(statuses(await check(runs, { sharedTables: { read: ['flow.runs'] } })), passed, 'listed as shared')
  for (const option of ['centralMigrations', 'sharedMigrations']) {
    const options = { [option]: await folderOf(t, { '0_flow.sql': runs }) }
    t.strictSame(statuses(await check('create schema if not exists flow', options)), passed, option)
  }
  const centralMigrations = await folderOf(t, { '0_flow.sql': 'create schema flow; create table flow.plans ()' })
  hasFields(t, problemsOf(await check(runs, { centralMigrations }), 'row'), [/flow\.runs is outside/])
})

t.test('per-tenant SQL is tried, and a module is loaded and not run', async (t) => {
  const { migrations, write } = await appWith(t, await server.newDatabase(), {
    '0_notes.sql': tenantTableSql('notes', 'body text'),
    '1_first.sql': "-- tenancy:per-tenant\ninsert into notes (body) values ('first')",
    '2_mail.mjs': "export const up = () => { throw new Error('ran') }"
  }, { isolation: 'row' })
  hasFields(t, await migrations.check(), {
    ok: true,
    modes: Array(3).fill({ status: 'passed' }),
    warnings: [/2_mail\.mjs was loaded and not run/]
  })
  await write({ '3_broken.mjs': 'export const up = 1' })
  hasFields(t, problemsOf(await migrations.check(), 'row'), [/3_broken\.mjs exports no function/])
})

t.test('it leaves the rest of the server alone', async (t) => {
  const server = await dedicatedPostgres(t)
  await query(server.url, 'create database reports')
  const central = await folderOf(t, {
    '0_server.sql':
      "create role auditor; drop database reports; alter database postgres set work_mem = '77MB'; alter role " +
      "postgres set work_mem = '77MB'; grant pg_monitor to postgres"
  })
  const { migrations } = await appWith(
    t,
    await server.newDatabase(),
    { '0_pots.sql': 'create table pots (); grant select on pots to auditor' },
    { centralMigrations: central }
  )
  hasFields(t, await migrations.check(), { ok: true })
  t.strictSame(
    await query(
      server.url,
      `select datname from pg_database where datname = 'reports' union all select rolname from pg_roles where rolname = 'auditor'
    union all select 'a setting' from pg_db_role_setting union all select 'a grant' from pg_auth_members where roleid = 'pg_monitor'::regrole`
    ),
    [{ datname: 'reports' }]
  )
})

t.test('a user who may not make databases is told that nothing was tried', async (t) => {
  const modest = server.uniqueName('modest')
  await query(server.url, `create role ${modest} login createrole password 'secret'`)
  const url = Object.assign(new URL(await server.newDatabase(`owner ${modest}`)), {
    username: modest,
    password: 'secret'
  }).href
  const files = { '0_pots.sql': 'create table pots (id int)' }
  const check = async (options) =>
    await (await appWith(t, url, files, options)).migrations.check({ isolation: ['schema'] })
  hasFields(t, await check({}), {
    ok: false,
    modes: [{ status: 'not-tried', problems: [/Give it CREATEDB, or set adminUrl/] }]
  })
  hasFields(t, await check({ adminUrl: server.url }), { ok: true })
})
