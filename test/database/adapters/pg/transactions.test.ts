import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { ask, code, until } from '../../../helpers/app.js'
import { addNote, listIds, postgresApp } from '../../../helpers/pg.js'
import { testPostgres } from '../../../helpers/postgres.js'

const server = await testPostgres(t)
const { a, tenancy, inUse } = await postgresApp(t, await server.newDatabase(), { isolation: 'row' })
const client = await a.connect()
const insert = (id) => `insert into notes (id) values (${id})`
const readModes = async () => Object.values((await client.query(
  "select current_setting('transaction_isolation') as level, current_setting('transaction_read_only') as read_only"
)).rows[0]).join()
t.afterEach(async () => await a.query('delete from notes'))

t.test('every spelling of BEGIN, COMMIT and ROLLBACK works', async (t) => {
  for (const [begin, end, kept] of [
    ['BEGIN', 'COMMIT', true],
    [' begin work;', 'end transaction;', true],
    ['/* why */ START TRANSACTION -- because', 'Commit And No Chain', true],
    ['\tbegin', 'ROLLBACK;\r\n', false],
    ['begin transaction', 'abort', false]
  ]) {
    await a.query('delete from notes')
    await client.query(begin)
    await addNote(client, 1)
    t.strictSame([await listIds(a), inUse()], [[], 1])
    t.equal((await client.query(end)).command, kept ? 'COMMIT' : 'ROLLBACK')
    t.strictSame([await listIds(a), inUse()], [kept ? [1] : [], 0], end)
  }
  await t.resolves(client.query('commit'), 'as in Postgres, there need be no transaction')
})

t.test('modes can be given with BEGIN or after it, and a chain keeps them', async (t) => {
  await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY')
  t.equal(await readModes(), 'repeatable read,on')
  await client.query('commit and chain')
  t.equal(await readModes(), 'repeatable read,on')
  await t.rejects(addNote(client, 1), { code: '25006' })
  await client.query('rollback')

  await client.query('begin read only')
  await client.query('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE')
  t.equal(await readModes(), 'serializable,on')
  await t.rejects(client.query('set transaction isolation level read committed'), { code: '25001' })
  await client.query('rollback')
  t.equal(await readModes(), 'read committed,off')
})

t.test('a savepoint recovers from a failure, and without one COMMIT fails', async (t) => {
  await client.query('begin')
  await addNote(client, 1)
  await client.query('savepoint "One"')
  await t.rejects(addNote(client, 1), { code: '23505' })
  await t.rejects(addNote(client, 2), { code: '25P02' })
  await client.query(`rollback to savepoint "One"; ${insert(3)}; release "One"`)
  await client.query('commit')

  await client.query('begin')
  await addNote(client, 4)
  await t.rejects(addNote(client, 1))
  await t.rejects(client.query('commit'), { code: '23505', constraint: /^notes_key$/ })
  await t.rejects(client.query('savepoint outside'), { code: '25P01' })
  t.strictSame([await listIds(client), inUse()], [[1, 3], 0])
})

t.test('a text of several statements commits what Postgres would commit', async (t) => {
  const results = await a.query(`BEGIN; SET LOCAL lock_timeout = 5; ${insert(1)}; COMMIT;`)
  t.strictSame(results.map(({ command }) => command), ['BEGIN', 'SET', 'INSERT', 'COMMIT'])
  await t.rejects(a.query(`begin; ${insert(2)}; ${insert(1)}; commit`), { code: '23505' })
  await t.rejects(a.query(`begin; ${insert(3)}; commit; ${insert(4)}; ${insert(1)}`), { code: '23505' })
  await client.query(`${insert(5)}; begin; ${insert(6)}`)
  await client.query(`rollback; ${insert(7)}`)
  t.strictSame([await listIds(a), inUse()], [[1, 3, 7], 0])
})

t.test('a refused statement fails its transaction, and a text that has one is not begun', async (t) => {
  await t.rejects(client.query(`begin; ${insert(1)}; set lock_timeout = 5; commit`), code('UNSAFE_STATEMENT'))
  t.equal(inUse(), 0)
  const sent = ['begin', insert(2), 'reset all', insert(3), 'commit'].map((text) => client.query(text))
  t.strictSame(
    (await Promise.allSettled(sent)).map(({ reason }) => reason?.code),
    [undefined, undefined, 'FST_TENANCY_UNSAFE_STATEMENT', '25P02', 'FST_TENANCY_UNSAFE_STATEMENT']
  )
  await client.query(`begin; ${insert(4)}; savepoint s`)
  await t.rejects(client.query('listen news'))
  await client.query('rollback to s; commit')
  t.strictSame(await listIds(a), [4])
})

t.test('a transaction can be committed when no tenant is current', async (t) => {
  const kept = await tenancy.run('A', async () => {
    const own = await tenancy.pg.connect()
    await own.query(`begin; ${insert(1)}`)
    return own
  })
  await kept.query('commit')
  t.strictSame(await listIds(a), [1])
})

t.test('queries that are not awaited run in order, even past the release', async (t) => {
  const own = await a.connect()
  const values = [1]
  const sent = [own.query('begin'), own.query(insert('$1'), values), own.query('commit'), own.query('begin')]
  values[0] = 2
  sent.push(addNote(own, 3))
  own.release()
  await Promise.all(sent)
  await until(() => inUse() === 0)
  t.strictSame(await listIds(a), [1])

  const destroyed = await a.connect()
  await destroyed.query(`begin; ${insert(4)}`)
  const [, commit] = [destroyed.query('select pg_sleep(0.05)'), destroyed.query('commit')]
  destroyed.release(new Error('broken'))
  await t.rejects(commit, code('TRANSACTION_ENDED'))
  await until(() => inUse() === 0)
  t.strictSame(await listIds(a), [1])
})

t.test('a transaction that outlives its request is rolled back, unless it is held or at work', async (t) => {
  const { app, a, tenancy, inUse } = await postgresApp(t, await server.newDatabase())
  const clients = {}
  async function start (name, id) {
    clients[name] = await a.connect()
    await clients[name].query(`begin; ${insert(id)}`)
  }
  app.get('/', async (request) => {
    clients.forgotten = await request.tenancy.pg.connect()
    await clients.forgotten.query(`begin; ${insert(1)}`)
    for (const text of ['select pg_sleep(0.1)', 'select 1']) clients.forgotten.query(text)
    throw new Error('before the rollback')
  })
  t.equal(await ask(app, 'a.app.test'), '500')
  const release = await tenancy.run('A', async (scope) => {
    await start('held', 2)
    return scope.hold()
  })
  await tenancy.run('A', () => start('background', 3))
  await addNote(clients.background, 4)
  t.equal(inUse(), 3)
  await until(() => inUse() < 3)
  await sleep(500)
  t.equal(inUse(), 2)

  await t.rejects(addNote(clients.forgotten, 5), { ...code('TRANSACTION_ENDED'), message: /hold\(\)/ })
  await t.rejects(clients.forgotten.query('commit'), code('TRANSACTION_ENDED'))
  await Promise.all([clients.held.query('commit'), clients.background.query('commit')])
  release()
  t.strictSame(await listIds(a), [2, 3, 4])
})

t.test('any other idle transaction ends at idleTransactionTimeout', async (t) => {
  const { a, inUse } = await postgresApp(t, await server.newDatabase(), { idleTransactionTimeout: 100 })
  const idle = await a.connect()
  await idle.query(`begin; ${insert(1)}`)
  await until(() => inUse() === 0)
  await t.rejects(idle.query('commit'), code('DATABASE_UNAVAILABLE'))
  t.strictSame(await listIds(a), [])
})

t.test("a purged tenant's client can only roll back", async (t) => {
  await tenancy.tenants.create({ id: 'C' })
  const purged = await tenancy.run('C', (scope) => scope.pg.connect())
  await purged.query('begin; select 1')
  await tenancy.tenants.delete('C')
  await tenancy.tenants.purge('C')
  await t.rejects(addNote(purged, 1), code('NOT_FOUND'))
  await t.rejects(purged.query('commit'), code('NOT_FOUND'))
  await t.resolves(purged.query('rollback'))
  await t.resolves(until(() => inUse() === 0))
})
