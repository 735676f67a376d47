import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { findDatabaseHandle } from '../../../lib/database/handle.js'
import { handOver } from '../../../lib/database/spares/hand-over.js'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { code, until } from '../../helpers/app.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { spawnScript } from '../../helpers/process.js'
import { listSpareObjects, MODES, NOTES, sparesApp } from './fixture.js'

const server = await testPostgres(t)

t.test('a wrong option fails the boot', async (t) => {
  const cases = [
    [{ spares: '5' }, /spares must be a number, or an array/],
    [{ spares: -1 }, /spares must be a whole number from 0 to 1000/],
    [{ spares: [{ count: 1, mode: 'schema' }] }, /unknown key "mode"/],
    [{ spares: [{ isolation: 'schema' }] }, /A count in spares must be/],
    [{ spares: [{ count: 1, server: 'eu' }] }, /A server in spares must be one of "default"/],
    [{ spares: [{ count: 1 }, { count: 2, isolation: 'schema' }] }, /twice/],
    [{ spares: 1, isolation: 'row' }, /Row tenants share their tables/]
  ]
  for (const [options, message] of cases) {
    await t.rejects(sparesApp(t, server.url, options), { ...code('BAD_OPTION'), message })
  }
})

t.test('an app without the option, or with 0, gets no table', async (t) => {
  const url = await server.newDatabase()
  const without = await sparesApp(t, url, { spares: undefined })
  await without.create('a')
  await without.tenancy.migrations.run()
  t.strictSame([await without.tenancy.doctor(), without.tenancy.stats().spares], [[], undefined])
  await (await sparesApp(t, url, { spares: 0 })).refill()
  t.strictSame(await query(url, "select from pg_class where relname = 'spares'"), [])
})

t.test('an app that is ready makes its spares in the background, on each server, and replaces them', async (t) => {
  const url = await server.newDatabase()
  const servers = { eu: { url: await server.newDatabase() } }
  const spares = [{ count: 2 }, { count: 1, server: 'eu' }]
  const { app, tenancy, create, list } = await sparesApp(t, url, { servers, spares })
  await app.ready()
  const countReady = () => tenancy.stats().spares.map(({ ready }) => ready).join()
  t.equal(countReady(), '0,0', 'the boot did not wait for them')
  await until(() => countReady() === '2,1', 20_000)
  const [first] = await listSpareObjects(servers.eu.url, [])
  await create('a', { server: 'eu' })
  t.strictSame(tenancy.stats().spares[1], { isolation: 'schema', server: 'eu', count: 1, ready: 0 })
  await until(() => countReady() === '2,1', 20_000)
  t.strictSame((await list()).filter(({ name }) => name === first), [])
  t.strictSame((await tenancy.tenants.list()).map(({ id }) => id), ['a'])
})

t.test('the command line makes no spares', async (t) => {
  const url = await server.newDatabase()
  process.env.FASTIFY_TENANCY_CLI = '1'
  const { app } = await sparesApp(t, url).finally(() => delete process.env.FASTIFY_TENANCY_CLI)
  await app.ready()
  await sleep(2000)
  t.strictSame(await query(url, "select from pg_class where relname = 'spares'"), [])
})

t.test('closing interrupts the making of a spare, which the next process drops', async (t) => {
  const url = await server.newDatabase()
  const files = { '0000_notes': NOTES, '0001_slow': 'select pg_sleep(600)' }
  const { app, refill, summarize, warnings } = await sparesApp(t, url, { files })
  const round = refill()
  const sleepers = 'from pg_stat_activity where datname = current_database() and wait_event = \'PgSleep\''
  await until(async () => (await query(url, `select ${sleepers}`)).length > 0, 20_000)
  await app.close()
  await round
  t.strictSame([await summarize(), warnings], [['dropping 0'], []])
  t.strictSame(await query(url, `select ${sleepers}`), [])
  await (await sparesApp(t, url, { spares: 0 })).refill()
  t.strictSame([await summarize(), await listSpareObjects(url, [])], [[], []])
})

t.test('a failure is logged, leaves nothing, and is not repeated at once', async (t) => {
  const url = await server.newDatabase()
  const { refill, list, warnings } = await sparesApp(t, url, { files: { '0000_bad': 'drop table missing' }, spares: 3 })
  await refill()
  await refill()
  t.strictSame(warnings.map(({ msg, retryIn }) => [msg, retryIn]), [['could not make a spare', 10_000]])
  t.strictSame([await list(), await listSpareObjects(url, [])], [[], []])
})

t.test("two releases keep each other's spares, and the surplus goes with the release that wanted it", async (t) => {
  const url = await server.newDatabase()
  const older = await sparesApp(t, url, { spares: 3 })
  const newer = await sparesApp(t, url, { spares: 1, files: { '0000_notes': NOTES, '0001_more': 'create table t ()' } })
  for (const { refill } of [older, newer, older]) await refill()
  const both = await older.list()
  t.strictSame(both.map(({ level }) => level), [2, 1, 1, 1])
  for (const { refill } of [newer, older, newer]) await refill()
  t.strictSame((await older.list()).map(({ id }) => id), both.map(({ id }) => id))

  await newer.expire()
  await newer.refill()
  t.strictSame(await listSpareObjects(url, []), [both[0].name])
  await newer.expire()
  const { tenancy } = await sparesApp(t, url, { spares: undefined })
  t.strictSame((await tenancy.doctor()).map(({ cure }) => cure), ['Run the app with spares: 0 until they are gone'])
  await (await sparesApp(t, url, { spares: 0 })).refill()
  t.strictSame([await newer.list(), await listSpareObjects(url, []), await tenancy.doctor()], [[], [], []])
})

t.test('a claim that has stalled cannot take a schema that is partly dropped', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, refill, expire } = await sparesApp(t, url)
  await refill()
  const { cluster, spares: { records } } = findDatabaseHandle(tenancy)
  const spare = await records.take(await records.list(), 'claimed')
  await expire()
  // This makes the drop fail midway.
  await query(url, `create view blocker as select body from ${spare.name}.notes`)
  const dropper = await sparesApp(t, url, { spares: 0 })
  await dropper.refill()
  t.strictSame(dropper.warnings.map(({ msg }) => msg), ['could not drop a spare'])
  const placement = { tenantId: 'a', isolation: 'schema', server: 'default', database: null, schema: 'late' }
  await t.rejects(handOver(cluster, spare, placement), { code: '42P01' })
})

for (const isolation of MODES) {
  t.test(`a crash at any step leaves nothing behind and nothing served, in ${isolation} mode`, async (t) => {
    const url = await server.newDatabase()
    const files = {
      '0000_notes': `${NOTES} create table private (n integer); alter table private enable row level security`,
      '0001_rows': "insert into notes (body) values ('migrated')"
    }
    const seed = ({ pg }) => pg.query("insert into notes (body) values ('first'), ('second')")
    const core = { store: postgresStore({ url }) }
    const { tenancy, folder, prefix, list, refill, expire, values } =
      await sparesApp(t, url, { files, core, seed, isolation, spares: 0 })
    const crash = async (id, pattern) => {
      const script = new URL('crashing-app.ts', import.meta.url)
      t.equal(await spawnScript(t, script, [url, folder.path, prefix, isolation, id, pattern]).exited, 'SIGKILL', id)
      const names = (await list()).map(({ name }) => name)
      // A spare that was being made stays on record until it has been dropped twice.
      await expire().then(refill).then(expire).then(refill)
      t.strictSame([await list(), await listSpareObjects(url, names)], [[], []])
    }
    await crash('making', "values \\('migrated")
    const steps = { claimed: 'rename to', renamed: 'delete from [^ ]*spares', seeding: "values \\('second" }
    for (const [id, pattern] of Object.entries(steps)) {
      await crash(id, pattern)
      await t.rejects(values(id, 'select 1'))
      await tenancy.tenants.provision(id)
      t.strictSame(await values(id, 'select body from notes order by id'), ['migrated', 'first', 'second'])
      t.strictSame(await values(id, 'insert into private values (1) returning n'), [1])
    }
    await crash('purged', steps.renamed)
    await tenancy.tenants.delete('purged')
    await tenancy.tenants.purge('purged')
    t.strictSame(await listSpareObjects(url, [`${prefix}purged`]), [])
    t.strictSame(await query(url, `select from pg_namespace where nspname = '${prefix}purged'`), [])
  })
}
