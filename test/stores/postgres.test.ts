import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { code, until } from '../helpers/app.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { builtInStoreContract } from './contract.js'
import { opened, buildRecord, silentLog, watched } from './records.js'

const server = await testPostgres(t, { settings: { default_transaction_isolation: 'serializable' } })
const context = { namespace: 'default', log: silentLog }
const key = { by: 'id', value: 'a' }
const connectionsTo = async (url) =>
  (
    await query(
      url,
      "select from pg_stat_activity where datname = current_database() and application_name like 'fastify-tenancy%'"
    )
  ).length

// Neither this collation nor the isolation level above is one that the store could work with.
const shared = await server.newDatabase("template template0 locale_provider icu icu_locale 'en'")

t.test('the contract holds', async (t) => {
  builtInStoreContract(t, () => postgresStore({ url: shared }))
})

t.test('the contract holds with the settings for a transaction pooler', async (t) => {
  builtInStoreContract(t, () => postgresStore({ url: shared, pooler: 'transaction', listenUrl: shared }))
})

t.test('namespaces share neither tenants nor news', async (t) => {
  const [one, two] = await Promise.all(
    ['one', 'two'].map((namespace) => opened(t, postgresStore({ url: shared }), namespace))
  )
  const { heard } = await watched(t, two)
  await one.insert(buildRecord('a'), 'in one')
  t.equal(await two.find(key), null)
  await two.insert(buildRecord('a'), 'in two')
  await until(() => heard.length > 0)
  t.strictSame(heard, [['a', 'in two']])
})

t.test('malformed notifications and a watcher that throws harm nothing', async (t) => {
  const store = await opened(t, postgresStore({ url: shared }))
  await store.watch({ changed () { throw new Error('no') }, reset () {} })
  const { heard } = await watched(t, store)
  const payloads = ['', '{', 'null', '[]', '"a"', '{"id":{}}', '{"id":"a","notice":5}']
  await query(shared, 'select pg_notify(\'tenancy\', payload) from unnest($1::text[]) as payload', [payloads])
  await store.insert(buildRecord('b'), 'made')
  await until(() => heard.length >= 2)
  t.strictSame(heard, [['a', undefined], ['b', 'made']])
})

t.test('a page reads about as many rows as it returns, even of a rare status', async (t) => {
  const url = await server.newDatabase()
  const store = postgresStore({ url })
  const release = await store.open(context)
  await query(
    url,
    `
    insert into tenancy.tenants select n, jsonb_build_object('id', n::text, 'status', case when n > 29990 then 'deleted' else 'active' end)
    from generate_series(10000, 30000) as n; analyze tenancy.tenants`
  )
  // Postgres may change to a general plan from a statement's sixth run.
  for (let run = 0; run < 7; run++) {
    for (const status of [undefined, ['deleted'], ['active', 'deleted', 'suspended']]) {
      t.equal((await store.list({ after: '15000', limit: 10, status })).length, 10)
    }
  }
  await release()
  const rowsRead = async () =>
    Number(
      (
        await query(url, "select seq_tup_read + idx_tup_fetch as n from pg_stat_user_tables where relname = 'tenants'")
      )[0].n
    )
  await until(async () => await rowsRead() >= 210)
  t.ok(await rowsRead() < 1000)
})

t.test('a store stays open until its last user releases it, and can open again', async (t) => {
  const url = await server.newDatabase()
  const store = postgresStore({ url })
  await t.rejects(store.find(key), code('CLOSED'))
  const [first, second] = await Promise.all([store.open(context), store.open(context)])
  await t.rejects(store.open({ ...context, namespace: 'other' }), code('BAD_OPTION'))
  await watched(t, store)
  await first()
  await first()
  await store.insert(buildRecord('a'))
  await second()
  await t.rejects(store.find(key), code('CLOSED'))
  await until(async () => await connectionsTo(url) === 0)

  const other = await store.open({ ...context, namespace: 'other' })
  t.equal(await store.find(key), null)
  await other()
  await opened(t, store)
  t.strictSame(await store.find(key), buildRecord('a'))
})

t.test('the pool keeps to its size, from the options or the URL', async (t) => {
  for (const [search, options, size] of [['', undefined, 5], ['', { max: 2 }, 2], ['?max=3', undefined, 3]]) {
    const url = await server.newDatabase()
    const store = await opened(t, postgresStore({ url: url + search, options }))
    await Promise.all(Array.from({ length: 50 }, (_, n) => store.insert(buildRecord(`t${n}`))))
    await until(async () => await connectionsTo(url) >= size)
    t.equal(await connectionsTo(url), size)
  }
})

t.test('a listenUrl that hears nothing is refused, and false does without', async (t) => {
  const deaf = await opened(t, postgresStore({ url: shared, listenUrl: server.url }))
  await t.rejects(watched(t, deaf), { ...code('BAD_OPTION'), message: /Set listenUrl/ })
  await until(async () => await connectionsTo(server.url) === 0)

  const url = await server.newDatabase()
  await watched(
    t,
    await opened(t, postgresStore({ url, pooler: 'transaction', listenUrl: false, options: { max: 1 } }))
  )
  t.equal(await connectionsTo(url), 1)
})
