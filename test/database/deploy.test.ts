import postgres from 'postgres'
import t from 'tap'
import { memoryStore } from '../../plugins/tenancy.js'
import { code, until } from '../helpers/app.js'
import { databaseApp, folderWith, MODES, SHARED, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { folderOf, tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
const files = { '0000_notes': tenantTableSql('notes', 'id serial, body text') }
const OLD_SHARED = { '0000_plans': `${SHARED}; create table flags (id serial, name text)` }

/** Returns a function that boots one process of a release on the same database and store. */
async function createDeployment (t, common = {}) {
  const url = await server.newDatabase()
  const core = { store: memoryStore() }
  const boot = async (sharedTables, { shared = OLD_SHARED, ...options } = {}) => await databaseApp(t, url, {
    files,
    core,
    sharedTables,
    sharedMigrations: typeof shared === 'string' ? shared : (await folderWith(t, shared)).path,
    ...common,
    ...options
  })
  return { url, boot }
}
const dbOf = async ({ tenancy }, id = 'a') => await tenancy.run(id, (scope) => scope.db)
/** In a transaction, a refused statement is not sent again. */
const tryOnce = (db, text) => sqlState(db.transaction((tx) => tx.execute(text)))

for (const isolation of ['row', 'schema']) {
  t.test(`in ${isolation} mode an old process leaves a newer release its shared tables`, async (t) => {
    const { url, boot } = await createDeployment(t, { isolation })
    const [OLD, NEW] = [{ read: ['plans'] }, { write: ['plans', 'flags'] }]
    const shared = { ...OLD_SHARED, '0001_more': "insert into flags (name) values ('x')" }
    const old = await boot(OLD)
    await old.add('a')
    const newer = await boot(NEW, { shared })
    await newer.tenancy.migrations.run()
    const db = await dbOf(newer)
    const useBoth = "insert into flags (name) values ('y'); update plans set seats = 11"

    await old.add('b')
    t.equal(await tryOnce(db, useBoth), 'no error', 'when it takes a signup')
    await boot(OLD)
    t.equal(await tryOnce(db, useBoth), 'no error', 'when it boots')
    hasFields(t, (await old.tenancy.migrations.run())[0], { status: 'failed', missing: ['shared/0001_more'] })
    t.equal(await tryOnce(db, useBoth), 'no error', 'when it tries to migrate')
    t.strictSame(await valuesOf(await dbOf(newer, 'b'), 'select count(*)::int from flags'), [4])

    // Version 0.1.0 revokes every table that it does not list.
    const role = `tenancy_${isolation}_${server.user}${isolation === 'schema' ? `, tenancy_common_${server.user}` : ''}`
    const revoke = () => query(url, `revoke all on flags, flags_id_seq from ${role}`)
    await revoke()
    await t.resolves(Promise.all([1, 2, 3].map(() => db.execute("insert into flags (name) values ('z')"))))
    t.strictSame(await valuesOf(db, "select count(*)::int from flags where name = 'z'"), [3], 'each is run once')
    await revoke()
    t.equal(await tryOnce(db, 'select from flags'), '42501')
    await t.resolves(until(async () => await tryOnce(db, 'select from flags') === 'no error'), 'the next one works')
  })

  t.test(`in ${isolation} mode a table that is taken off the list is closed`, async (t) => {
    const { url, boot } = await createDeployment(t, { isolation })
    const [NARROW, WIDE] = [{ read: ['plans'] }, { read: ['plans', 'flags'] }]
    await (await boot(NARROW)).add('a')
    const wide = await boot(WIDE)
    t.equal(await sqlState((await dbOf(wide)).execute('select from flags')), 'no error')
    t.equal(await sqlState((await dbOf(wide)).execute('delete from flags')), '42501')
    await wide.app.close()

    const reverted = await boot(NARROW)
    const db = await dbOf(reverted)
    hasFields(t, await reverted.tenancy.doctor(), [{ kind: 'exposed-table', subject: 'public.flags', cure: /migrate/ }])
    await reverted.tenancy.migrations.run()
    t.equal(await sqlState(db.execute('select from flags')), '42501', 'by migrate, after a return to an earlier list')
    await query(url, `grant select on flags to tenancy_${isolation}_${server.user}`)
    await boot(NARROW)
    t.equal(await sqlState(db.execute('select from flags')), '42501', 'and no boot keeps it open afterwards')

    await boot({})
    t.equal(await sqlState(db.execute('select from plans')), '42501', 'by the first boot, if the list is a new one')
  })
}

t.test('a release gets its tables back after an old process has migrated, whichever list came first', async (t) => {
  const { boot } = await createDeployment(t)
  const [NARROW, WIDE] = [{ read: ['plans'] }, { read: ['plans', 'flags'] }]
  await (await boot(WIDE)).add('a')
  const old = await boot(NARROW)
  const db = await dbOf(await boot(WIDE))
  await old.tenancy.migrations.run()
  t.equal(await sqlState(db.execute('select from flags')), 'no error')
  await old.add('b')
  t.equal(await tryOnce(db, 'select from flags'), 'no error')
})

t.test('an old release signs up tenants after a newer one has migrated, and undoes none of that', async (t) => {
  const { url, boot } = await createDeployment(t)
  const view = (n) => `create or replace view release as select ${n} as n`
  const oldFolder = await folderOf(t, { 'V1__plans.sql': SHARED, 'R__release.sql': view(1) })
  const newFolder = await folderOf(t, { 'V1__plans.sql': SHARED, 'V2__b.sql': 'select 1', 'R__release.sql': view(2) })
  const old = await boot({ read: ['plans'] }, { shared: oldFolder })
  const newFiles = { ...files, '0001_title': 'alter table notes add title text' }
  const newer = await boot({ read: ['plans'] }, { shared: newFolder, files: newFiles })
  await newer.add('gone', { isolation: 'row' })
  await newer.tenants.delete('gone')
  await newer.tenants.purge('gone')

  for (const isolation of MODES) {
    t.strictSame(await valuesOf(await old.add(isolation, { isolation }), 'select name from plans'), ['pro'], isolation)
  }
  t.strictSame(await query(url, 'select n from release'), [{ n: 2 }])
  await newer.tenancy.migrations.run()
  t.strictSame(await newer.tenancy.doctor(), [])
})

t.test('while a migration holds a row table, processes boot and schema tenants sign up', async (t) => {
  // With no lock timeout, anything that waited for the table would wait for ever.
  const twoTables = { ...files, '0001_tasks': tenantTableSql('tasks', 'n integer') }
  const { url, boot } = await createDeployment(t, { lockTimeout: 0, files: twoTables })
  const first = await boot({ read: ['plans'] })
  const db = await first.add('a', { isolation: 'row' })
  await query(url, 'drop policy own on tasks; create policy other on tasks as restrictive using (true)')
  const migration = postgres(url, { max: 1 })
  t.teardown(() => migration.end())
  await migration.unsafe('begin; lock table notes, tasks')

  for (const isolation of ['row', 'schema']) {
    const booted = await boot({ read: ['plans', 'flags'] }, { isolation })
    const own = await booted.add(`new-${isolation}`, { isolation: 'schema' })
    t.strictSame(await valuesOf(own, "insert into notes (body) values ('x') returning body"), ['x'])
    t.equal(await tryOnce(db, 'select from flags'), 'no error', 'the other tables are granted')
  }
  await migration.unsafe('commit')
  t.strictSame(await valuesOf(db, "insert into notes (body) values ('y') returning id"), [1], 'nothing was revoked')
  await t.resolves(
    until(async () => await sqlState(db.execute('select from tasks')) === '42501'),
    'a table that had lost its policy is closed once it is free'
  )
})

t.test('provision refuses a placement that it would not apply', async (t) => {
  const [url, eu] = [await server.newDatabase(), await server.newDatabase()]
  const readOnlyStore = { find: ({ value }) => ({ id: value }) }
  for (const [id, core] of [['a', {}], ['b', { store: readOnlyStore }]]) {
    const { tenants, tenancy } = await databaseApp(t, url, { files, core, servers: { eu: { url: eu } } })
    await (id === 'a' ? tenants.create({ id }) : tenants.provision(id))
    const before = await tenancy.placement(id)
    const others = [{ isolation: 'database', server: 'eu' }, { isolation: 'row' }, { server: 'eu' }, { name: 'x' }]
    for (const database of others) {
      await t.rejects(tenants.provision(id, { database }), { ...code('CONFLICT'), message: /does not move a tenant/ })
    }
    const same = { isolation: ' Schema', server: 'default', name: before.schema }
    await t.resolves(tenants.provision(id, { database: same }))
    await t.resolves(tenants.provision(id))
    t.strictSame(await tenancy.placement(id), before)
  }
})
