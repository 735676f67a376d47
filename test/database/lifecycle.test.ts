import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { memoryStore } from '../../plugins/tenancy.js'
import { ask, code, gate } from '../helpers/app.js'
import { databaseApp, INITIAL, MODES, SHARED, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { dedicatedPostgres, query, testPostgres } from '../helpers/postgres.js'
import { spawnScript } from '../helpers/process.js'
import { projects, tasks } from '../helpers/schema.js'

const server = await testPostgres(t)
const NOTES = `
  create table notes (tenant_id text not null default nullif(current_setting('tenancy.tenant_id', true), ''), body text, unique (tenant_id, body));
  alter table notes enable row level security;
  create policy base on notes using (true);
  create policy own on notes as restrictive using (tenant_id = nullif(current_setting('tenancy.tenant_id', true), ''))`
const files = { '0000_notes': NOTES }
const bodies = (db) => valuesOf(db, 'select body from notes order by 1')
const inDatabase = (url, name) => Object.assign(new URL(url), { pathname: name }).href
const exists = async (url, name) =>
  (
    await query(
      url,
      'select from pg_database where datname = $1 union all select from pg_namespace where nspname = $1',
      [name]
    )
  ).length > 0

for (const isolation of MODES) {
  t.test(`${isolation}: creating migrates and seeds, deleting keeps, and purging destroys one tenant's data`, async (t) => {
    const url = await server.newDatabase()
    const seed = async ({ db, tenant }) => {
      const [{ id }] = await db.insert(projects).values({ name: `seed of ${tenant.id}` }).returning()
      await db.insert(tasks).values({ projectId: id })
    }
    const { tenancy, tenants, add } = await databaseApp(t, url, {
      isolation,
      seed,
      prefix: `${isolation}_`,
      suffix: '_x'
    })
    const [one, eleven] = [await add(1), await add(11)]
    const central = new URL(url).pathname.slice(1)
    t.strictSame(await tenancy.placement(1), {
      isolation,
      server: 'default',
      database: isolation === 'database' ? 'database_1_x' : central,
      schema: isolation === 'schema' ? 'schema_1_x' : 'public'
    })
    await tenants.delete(1)
    await tenants.restore(1)
    t.strictSame(await valuesOf(one, 'select name from projects'), ['seed of 1'])

    const [begun, purged] = [gate(), gate()]
    const open = one.transaction(async (tx) => {
      await tx.insert(projects).values({ name: 'in flight' })
      begun.open()
      await purged.opened
    })
    await begun.opened
    await tenants.delete(1)
    await tenants.purge(1)
    purged.open()
    await t.rejects(open, code('NOT_FOUND'))
    await t.rejects(async () => await one.insert(projects).values({ name: 'late' }), code('NOT_FOUND'))
    t.strictSame(
      [
        await tenancy.placement(1),
        await exists(url, `${isolation}_1_x`),
        await valuesOf(eleven, 'select name from projects')
      ],
      [null, false, ['seed of 11']]
    )
    if (isolation !== 'row') return
    await query(url, "insert into projects (tenant_id, name) values ('1', 'from another process')")
    await tenants.purge(1)
    t.strictSame(await query(url, 'select tenant_id from projects union all select tenant_id from tasks'), [
      { tenant_id: '11' },
      { tenant_id: '11' }
    ])
  })

  t.test(`${isolation}: a failed creation leaves nothing, and can be made again`, async (t) => {
    const url = await server.newDatabase()
    const failing = new Set(['seed', 'later'])
    const fail = (step) => { if (failing.delete(step)) throw new Error('boom') }
    const { tenancy, add } = await databaseApp(t, url, {
      files,
      isolation,
      async seed ({ db }) { await db.execute("insert into notes (body) values ('seed')"); fail('seed') }
    })
    tenancy.addProvisioner('later', { provision: () => fail('later') })
    for (const step of ['seed', 'later']) {
      await t.rejects(add('a'), code('PROVISION_FAILED'), step)
      t.strictSame([await tenancy.placement('a'), await exists(url, `${new URL(url).pathname.slice(1)}_a`)], [
        null, false
      ])
    }
    t.strictSame(await bodies(await add('a')), ['seed'])
  })
}

t.test('what exists is adopted only on request, and is never dropped by a failure', async (t) => {
  const url = await server.newDatabase()
  const legacy = server.uniqueName('legacy')
  await query(url, `create database ${legacy}`)
  await query(inDatabase(url, legacy), "create table notes (body text); insert into notes values ('old')")
  await query(
    url,
    'create schema "Old Schema"; create table "Old Schema".notes (body text); insert into "Old Schema".notes ' +
      "values ('old')"
  )
  const { tenancy, add } = await databaseApp(t, url, {
    files: { '0000_notes': 'create table notes (body text)', '0001_more': 'alter table notes add column extra int' },
    seed: () => t.fail('an adopted tenant was seeded')
  })
  for (const [isolation, name] of [['database', legacy], ['schema', 'Old Schema']]) {
    await t.rejects(add(isolation, { isolation, name }), { ...code('CONFLICT'), message: /adopt: true/ })
    await t.rejects(add(isolation, { isolation, name, adopt: true }), {
      cause: code('MIGRATION_FAILED')
    })
    await t.rejects(add(isolation, { isolation, name, adopt: true, baseline: 'typo' }), code('INVALID'))
    await t.rejects(add(isolation, { isolation, name: 'absent', adopt: true }), code('INVALID'))
    const db = await add(isolation, { isolation, name, adopt: true, baseline: '0000_notes' })
    t.strictSame([...await db.execute('select * from notes')], [{ body: 'old', extra: null }])
    await t.rejects(add('thief', { isolation, name, adopt: true }), code('CONFLICT'))
  }
  t.strictSame(await tenancy.doctor(), [])
})

t.test('a failed adoption takes its baseline back, and one whose rows bear another id is refused', async (t) => {
  const url = await server.newDatabase()
  await query(url, `create schema old; set search_path = old; ${NOTES}; insert into notes values ('was', 'kept')`)
  const { add } = await databaseApp(t, url, {
    files: { ...files, '0001_one': 'alter table notes add column one int', '0002_two': 'update notes set one = 1' }
  })
  await t.rejects(add('new', { name: 'old', adopt: true, baseline: true }), {
    ...code('CONFLICT'),
    message: /bear the tenant id "was"/
  })
  await t.rejects(add('was', { name: 'old', adopt: true, baseline: '0001_one' }), code('PROVISION_FAILED'))
  t.strictSame(
    await valuesOf(await add('was', { name: 'old', adopt: true, baseline: '0000_notes' }), 'select one from notes'),
    [1]
  )
})

t.test('a database that has the shared tables already can be adopted', async (t) => {
  const old = await server.newDatabase()
  await query(old, `${SHARED}; ${INITIAL}`)
  const { add } = await databaseApp(t, await server.newDatabase())
  const db = await add('a', {
    isolation: 'database',
    name: new URL(old).pathname.slice(1),
    adopt: true,
    baseline: true
  })
  t.strictSame(
    [await valuesOf(db, 'select name from plans'), await sqlState(db.execute('delete from plans'))],
    [['pro'], '42501']
  )
})

t.test('a purge that would drop something outside the schema drops nothing', async (t) => {
  const url = await server.newDatabase()
  const { tenants, add } = await databaseApp(t, url, { prefix: 't_' })
  await add('a')
  await query(url, 'create schema other; create table other.copy (like t_a.tasks)')
  await tenants.delete('a')
  await t.rejects(tenants.purge('a'), {
    ...code('PURGE_FAILED'),
    cause: { message: /column priority of table other.copy/ }
  })
  await query(url, 'select priority from other.copy; drop table other.copy')
  await tenants.purge('a')
  t.equal(await exists(url, 't_a'), false)
})

t.test('rows that bear a new tenant\'s id are adopted only on request', async (t) => {
  const url = await server.newDatabase()
  const { add } = await databaseApp(t, url, {
    isolation: 'row',
    files: { ...files, '0001_backfill': "insert into notes values ('old', 'from before')" }
  })
  await t.rejects(add('old'), code('CONFLICT'))
  t.strictSame(await bodies(await add('old', { adopt: true })), ['from before'])
})

t.test('a new tenant with an old one\'s id does not get its data unasked', async (t) => {
  const url = await server.newDatabase()
  await (await (await databaseApp(t, url, { files })).add('a')).execute("insert into notes (body) values ('old')")
  const { tenancy, add } = await databaseApp(t, url, { files })
  hasFields(t, await tenancy.doctor(), [{ kind: 'orphaned-placement', tenantId: 'a' }])
  await t.rejects(add('a'), code('CONFLICT'))
  t.strictSame(await bodies(await add('a', { adopt: true })), ['old'])
})

t.test('dangerous names are safe or refused', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, tenants, add } = await databaseApp(t, url, { files, prefix: '' })
  for (const id of ['public', 'pg_x', 'tenancy', 'information_schema']) await t.rejects(add(id), code('INVALID'), id)
  for (const name of ['postgres', 'template1', new URL(url).pathname.slice(1)]) {
    await t.rejects(add('x', { isolation: 'database', name, adopt: true }), code('INVALID'), name)
  }
  for (const database of [
    { name: 'é'.repeat(32) },
    { isolation: 'row', name: 'x' },
    { server: 'mars' },
    { baseline: true },
    { url },
    'schema'
  ]) {
    await t.rejects(add('x', database), code('INVALID'))
  }
  const long = 'x'.repeat(100)
  for (const id of ['A"; drop schema public; --', 'Q', `${long}1`, `${long}2`]) {
    await (await add(id)).execute("insert into notes (body) values ('one each')")
  }
  await t.resolves(add('odd', { name: 'a", public' }))
  t.strictSame((await tenancy.each(({ db }) => bodies(db))).map(({ value }) => value.length).sort(), [0, 1, 1, 1, 1])

  await tenants.delete('odd')
  await tenants.purge('odd')
  const heir = await add('heir', { name: 'a", public' })
  await tenants.purge('odd')
  t.strictSame(await bodies(heir), [], 'a second purge spares whoever has the name now')
})

t.test('tenants live on two servers, and a change of defaults moves no one', async (t) => {
  const eu = await (await dedicatedPostgres(t)).newDatabase()
  const url = await server.newDatabase()
  const store = memoryStore()
  const servers = { eu: { url: eu, maxConnections: 3, options: { connection: { TimeZone: 'Asia/Tokyo' } } } }
  const first = await databaseApp(t, url, { servers, core: { store } })
  for (const isolation of MODES) {
    await (
      await first.add(isolation, { isolation, server: ' EU' })
    )
      .insert(projects)
      .values({ name: isolation, plan: 'pro' })
  }
  const { tenancy } = await databaseApp(t, url, {
    servers,
    core: { store },
    isolation: 'database',
    prefix: 'changed_',
    rowSchema: 'elsewhere'
  })
  for (const id of MODES) {
    const row = await tenancy.run(
      id,
      async ({ db }) =>
        (
          await db.execute(
            "select name, inet_server_port() as port, current_setting('timezone') as zone from projects"
          )
        )[0]
    )
    t.strictSame(row, { name: id, port: Number(new URL(eu).port), zone: 'Asia/Tokyo' })
    t.notMatch(
      JSON.stringify([await tenancy.placement(id), await store.find({ by: 'id', value: id })]),
      new URL(eu).password
    )
  }
  hasFields(t, tenancy.stats().connections, { default: { max: 20 }, eu: { max: 3 } })
  t.equal(await sqlState(tenancy.central.db.execute('select * from projects')), '42P01')
})

t.test('many tenants can be created at once in each mode', async (t) => {
  const { tenancy, add } = await databaseApp(t, await server.newDatabase(), { maxConnections: 6 })
  await Promise.all(MODES.flatMap((isolation) => [1, 2, 3, 4].map((n) => add(isolation + n, { isolation }))))
  t.strictSame(await tenancy.doctor(), [])
})

t.test('a creation killed at any step is never served, is skipped by migrate, and is finished by provision', async (t) => {
  const url = await server.newDatabase()
  const seed = ({ db }) => db.execute("insert into notes (body) values ('first'), ('second')")
  const { app, tenancy, tenants, folder } = await databaseApp(t, url, {
    files,
    seed,
    core: { store: postgresStore({ url }) }
  })
  app.get('/', async (request) => (await bodies(request.tenancy.db)).join())
  const steps = [
    ['schema', 'insert into "tenancy"."placements"'],
    ['schema', 'create schema "tenant_'],
    ['schema', 'create table notes'],
    ['schema', "'second'"],
    ['database', 'create database'],
    ['database', 'create function'],
    ['database', "'second'"],
    ['row', 'create table notes'],
    ['row', '^update.*,ready,']
  ]
  const ids = steps.map((_, index) => `crash${index}`)
  for (const [index, step] of steps.entries()) {
    t.equal(
      await spawnScript(t, new URL('crashing-app.ts', import.meta.url), [url, folder.path, ids[index], ...step])
        .exited,
      'SIGKILL',
      step.join(' ')
    )
    t.equal(await ask(app, `${ids[index]}.app.test`), '503 UNAVAILABLE')
  }
  t.strictSame(
    (await tenancy.migrations.run()).map(({ status, reason }) => `${status} ${reason}`),
    ids.map(() => 'skipped provisioning')
  )
  t.strictSame((await tenancy.doctor()).map(({ kind }) => kind), ids.map(() => 'half-made'))
  await Promise.all(ids.map((id) => tenants.provision(id)))
  for (const id of ids) t.equal(await ask(app, `${id}.app.test`), 'first,second', id)
})
