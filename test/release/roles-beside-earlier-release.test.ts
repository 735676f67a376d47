// Processes of releases that know only the shared role, beside one that gives tenants their own.
import { join } from 'node:path'
import Fastify from 'fastify'
import t from 'tap'
import { BY_EMAIL, FILES, FILL, kindsOf, listOwnRoles, roleOf, summarise, usesIndex } from '../database/own-access.js'
import { tempFolder } from '../database/transfer/fixture.js'
import { folderWith, sqlState, valuesOf } from '../helpers/database.js'
import { failureOf, ordinaryOwner } from '../helpers/hosted.js'
import { testPostgres } from '../helpers/postgres.js'
import { BEFORE_OWN_ROLES, extractRelease, RELEASE, releaseSkip as skip } from './earlier-release.js'

const loadCurrent = (name) => import(`../../plugins/${name}.js`)

async function start (t, load, options, withTransfer = false) {
  const app = Fastify()
  t.teardown(() => app.close())
  const store = (await load('stores/postgres')).postgresStore({ url: options.url })
  await app.register((await load('tenancy')).default, { centralDomains: ['app.test'], store })
  await app.register((await load('database')).default, options)
  if (withTransfer) await app.register((await load('transfer')).default)
  await app.ready()
  return app.tenancy
}

const dbOf = async (tenancy, id) => await tenancy.run(id, (scope) => scope.db)

async function setUp (t, files) {
  const server = await testPostgres(t)
  const { url, user } = await ordinaryOwner(server, 'owner')
  const folder = await folderWith(t, files)
  return { url, user, folder, options: { url, migrations: folder.path, prefix: `${server.user}_` } }
}

for (const commit of [RELEASE, BEFORE_OWN_ROLES]) {
  t.test(`the release ${commit.slice(0, 7)} serves, migrates and purges tenants that have own roles`, { skip }, async (t) => {
    const { url, user, folder, options } = await setUp(t, FILES)
    const earlier = await start(t, await extractRelease(t, commit), options)
    const current = await start(t, loadCurrent, options)
    await earlier.tenants.create({ id: 'old' })
    await current.tenants.create({ id: 'new' })
    await current.tenants.create({ id: 'big', database: { isolation: 'database' } })
    for (const id of ['old', 'new', 'big']) await (await dbOf(earlier, id)).execute(FILL)
    t.strictSame(await kindsOf(current), ['not-upgraded old'])
    await current.migrations.upgrade()

    const [asEarlier, asCurrent] = [await dbOf(earlier, 'old'), await dbOf(current, 'new')]
    t.equal(await roleOf(asEarlier), `tenancy_schema_${user}`)
    t.strictSame(await valuesOf(asEarlier, BY_EMAIL), [7])
    t.strictSame(await valuesOf(asEarlier, `select id from ${options.prefix}new.people`), [])
    t.equal(await sqlState(asCurrent.execute(`select id from ${options.prefix}old.people`)), '42501')

    await folder.add('0001_more', 'create table more (id serial); create index on people (tenant_id, email)')
    t.strictSame((await earlier.migrations.run()).map(({ status }) => status), ['changed', 'changed', 'changed'])
    t.strictSame(await valuesOf(asCurrent, 'insert into more default values returning id'), [1])
    t.strictSame(await kindsOf(current), ['not-upgraded big', 'not-upgraded new', 'not-upgraded old'])
    const upgraded = summarise(await current.migrations.upgrade())
    t.strictSame(upgraded.map((each) => each[2]), Array(3).fill('indexes of people'))
    t.ok(await usesIndex(asCurrent, BY_EMAIL))

    await earlier.tenants.delete('old')
    await earlier.tenants.purge('old')
    await current.migrations.upgrade()
    t.strictSame(await listOwnRoles(url), [await roleOf(asCurrent)])
  })
}

t.test('an earlier release copies and moves the rows of a table whose policy is lifted', { skip }, async (t) => {
  const { options } = await setUp(t, { '0000_init': FILES['0000_init'].replace(/create table notes.*/, '') })
  const earlier = await start(t, await extractRelease(t, BEFORE_OWN_ROLES), options, true)
  const current = await start(t, loadCurrent, options)
  const labelsOf = async (id) =>
    await valuesOf(await dbOf(current, id), "select tenant_id || ':' || count(*) from people group by tenant_id")
  for (const isolation of ['row', 'database']) {
    await current.tenants.create({ id: isolation })
    await (await dbOf(current, isolation)).execute('insert into people (id) values (1), (2)')
    await earlier.transfer.clone(isolation, { id: `${isolation}-copy`, database: { isolation } })
    await earlier.transfer.move(isolation, { isolation })
    t.strictSame(await labelsOf(`${isolation}-copy`), [`${isolation}-copy:2`])
    t.strictSame(await labelsOf(isolation), [`${isolation}:2`])
  }

  await current.tenants.create({ id: 'kept' })
  await (await dbOf(current, 'kept')).execute('insert into people (id) values (1)')
  const archive = join(await tempFolder(t), 'archive.tar.gz')
  await earlier.transfer.export('row', archive)
  t.match(await failureOf(earlier.transfer.restore('kept', archive, { allowOtherTenant: true })), 'only at the target')
  t.strictSame(await labelsOf('kept'), ['kept:1'])
})
