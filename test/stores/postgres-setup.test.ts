import { inspect } from 'node:util'
import postgres from 'postgres'
import t from 'tap'
import { setUp } from '../../lib/shared/postgres/versioned-setup.js'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { buildApp, code } from '../helpers/app.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { opened } from './records.js'

const server = await testPostgres(t)
const as = (url, username, password = 'hunter2') => Object.assign(new URL(url), { username, password }).href

t.test('bad options name the cure and never the password', async (t) => {
  const url = 'postgres://me:hunter2@127.0.0.1/app'
  for (const [options, message] of [
    [url, /postgresStore\(\{ url \}\)/],
    [undefined, /postgresStore\(\{ url \}\)/],
    [{ url: undefined }, /environment variable/],
    [{ url: url.replace('postgres', 'mysql') }, /must look like/],
    [{ url: url.replace('hunter2', 'hunter2/x') }, /Percent-encode/],
    [{ url: `${url}?channel_binding=often` }, /channel_binding/],
    [{ url, ssl: true }, /unknown key "ssl"/],
    [{ url, options: url }, /must be an object/],
    [{ url, options: { transform: postgres.camel } }, /unknown key "transform"/],
    [{ url, options: { max: 0 } }, /options.max must be/],
    [{ url, options: { query_timeout: -1 } }, /number of seconds/],
    [{ url, pooler: url }, /must be "transaction"/],
    [{ url, pooler: 'transaction' }, /listenUrl/],
    [{ url, listenUrl: 'me:hunter2@127.0.0.1' }, /listenUrl of postgresStore must look like/]
  ]) {
    const error = t.throws(() => postgresStore(options), { ...code('BAD_OPTION'), message })
    t.notMatch(inspect(error), 'hunter2')
  }
  t.notMatch(inspect(postgresStore({ url }), { depth: null }), 'hunter2')
})

t.test('a wrong password fails the boot without being shown', async (t) => {
  const store = postgresStore({ url: as(server.url, server.user) })
  const error = await buildApp(t, { store }).catch((error) => error)
  hasFields(t, error, { ...code('STORE_UNAVAILABLE'), cause: { code: '28P01' } })
  t.notMatch(inspect(error, { depth: null, showHidden: true }), 'hunter2')
})

t.test('once the tables are made, the right to read and write them is enough', async (t) => {
  const url = await server.newDatabase()
  const web = server.uniqueName('web')
  await query(url, `create role ${web} login password 'hunter2'`)
  const store = postgresStore({ url: as(url, web) })
  await t.rejects(opened(t, store), { ...code('BAD_OPTION'), message: /Boot once as a user who may create/ })

  await opened(t, postgresStore({ url }))
  await query(url, `
    grant usage on schema tenancy to ${web};
    grant select on tenancy.format_versions to ${web};
    grant select, insert, update, delete on tenancy.tenants, tenancy.claims to ${web}`)
  const { tenants } = (await buildApp(t, { store })).tenancy
  await tenants.delete('A')
  await tenants.purge('A', { releaseId: true })
  hasFields(t, await tenants.list(), [{ id: 'B' }])
})

t.test('a user who owns only the schema can make the tables', async (t) => {
  const url = await server.newDatabase()
  const modest = server.uniqueName('modest')
  await query(url, `create role ${modest} login password 'hunter2'; create schema tenancy authorization ${modest}`)
  await t.resolves(opened(t, postgresStore({ url: as(url, modest) })))
})

t.test('a newer format is refused', async (t) => {
  const url = await server.newDatabase()
  await opened(t, postgresStore({ url }))
  await query(url, 'update tenancy.format_versions set version = 2')
  await t.rejects(opened(t, postgresStore({ url })), { ...code('UNSUPPORTED'), message: /format 2.*Upgrade/ })
})

t.test('someone else\'s table of the same name is left alone', async (t) => {
  const url = await server.newDatabase()
  await query(url, 'create schema tenancy; create table tenancy.tenants as select 1 as mine')
  await t.rejects(opened(t, postgresStore({ url })), { ...code('BAD_OPTION'), message: /another namespace/ })
  t.strictSame(await query(url, "select tablename from pg_tables where schemaname = 'tenancy'"), [
    { tablename: 'tenants' }
  ])
})

t.test('each step runs once, all or nothing, and components count apart', async (t) => {
  const url = await server.newDatabase()
  const sql = postgres(url)
  t.teardown(() => sql.end())
  const make = (table) => (schema) => `create table ${schema}.${table} (n int)`
  const add = (n) => (schema) => `insert into ${schema}.one values (${n})`
  await Promise.all(
    [1, 2, 3, 4].flatMap(() => [
      setUp(sql, 'a-b', 'one', [make('one'), add(1)]),
      setUp(sql, 'a-b', 'two', [make('two')])
    ])
  )
  await t.rejects(setUp(sql, 'a-b', 'one', [make('one'), add(1), add(2), add('1 / 0')]), { code: '22012' })
  await setUp(sql, 'a-b', 'one', [make('one'), add(1), add(3)])
  t.strictSame(await query(url, 'select n from "a-b".one order by n'), [{ n: 1 }, { n: 3 }])
  t.strictSame(await query(url, 'select * from "a-b".format_versions order by 1'), [
    { component: 'one', version: 3 },
    { component: 'two', version: 1 }
  ])
})
