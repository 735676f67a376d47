import postgres from 'postgres'
import t from 'tap'
import { testPostgres } from '../../helpers/postgres.js'
import { listSpareObjects, MODES, NOTES, sparesApp } from './fixture.js'

const server = await testPostgres(t)
const withDatabase = (url, name) => Object.assign(new URL(url), { pathname: `/${name}` }).href

for (const isolation of MODES) {
  t.test(`a backup that reads a spare ${isolation} neither holds up a signup nor is ended`, async (t) => {
    const url = await server.newDatabase()
    // A signup that waited for the backup's locks would outlast the test.
    const { create, refill, list, values } = await sparesApp(t, url, { isolation, lockTimeout: 3_600_000 })
    await refill()
    const [{ name }] = await list()
    const backup = postgres(isolation === 'schema' ? url : withDatabase(url, name), { max: 1 })
    t.teardown(() => backup.end({ timeout: 0 }))
    const tables = isolation === 'schema' ? `${name}.notes, ${name}._tenancy_migrations` : 'notes'
    await backup.unsafe(`begin; lock table ${tables} in access share mode`)
    const readTransaction = async () => (await backup`select pg_backend_pid() || ' ' || now() as id`)[0].id
    const transaction = await readTransaction()

    await create('a')
    t.strictSame(await values('a', 'select count(*)::int from notes'), [0])
    const dropper = await sparesApp(t, url, { spares: 0, lockTimeout: 50 })
    await dropper.refill()
    t.strictSame(dropper.warnings.map(({ msg }) => msg), ['could not drop a spare'])
    t.equal(await readTransaction(), transaction)

    await backup`commit`
    await dropper.expire().then(dropper.refill)
    t.strictSame([await list(), await listSpareObjects(url, [name])], [[], []])
  })
}

t.test("a copy of the central database neither migrates, claims nor drops the original's spares", async (t) => {
  const url = await server.newDatabase()
  const servers = { eu: { url: await server.newDatabase() } }
  const spares = [{ count: 1 }, { count: 1, isolation: 'database' }, { count: 1, server: 'eu' }]
  const maker = await sparesApp(t, url, { servers, spares })
  await maker.refill()
  await maker.app.close()
  const [, database, schema] = (await maker.list()).map(({ name }) => name)

  const copyUrl = await server.newDatabase(`template ${new URL(url).pathname.slice(1)}`)
  const files = { '0000_notes': NOTES, '0001_unreleased': 'alter table notes drop body' }
  const copy = await sparesApp(t, copyUrl, { servers, spares, files, prefix: maker.prefix })
  await copy.create('early', { isolation: 'database' })
  await copy.expire().then(copy.refill)
  t.strictSame(await copy.summarize(), ['ready 2', 'ready 2', 'ready 2'])
  t.strictSame(copy.warnings.map(({ spare }) => spare).sort(), [database, schema].sort())

  const original = await sparesApp(t, url, { servers, spares })
  for (const [id, place] of Object.entries({ a: {}, b: { isolation: 'database' }, c: { server: 'eu' } })) {
    await original.create(id, place)
    t.strictSame(await original.values(id, 'select count(body)::int from notes'), [0])
  }
  t.strictSame([await original.list(), original.warnings], [[], []])
})
