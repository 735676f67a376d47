import { eq, sql } from 'drizzle-orm'
import { getTableConfig, integer, pgView, text, uuid } from 'drizzle-orm/pg-core'
import t from 'tap'
import tenantAccounts, { requireMember } from '../../plugins/accounts.js'
import { COMMON_ID, tenantForeignKey, tenantTable } from '../../plugins/drizzle.js'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { ask, code, listen, overHttp, until } from '../helpers/app.js'
import { databaseApp, migrationOf, sqlState, valuesOf } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { testProxy } from '../helpers/proxy.js'

const server = await testPostgres(t)

const columns = { name: text().notNull() }
const customers = tenantTable('customers', columns, { sharing: true })
const boards = tenantTable('boards', columns, { sharing: true, sharedWrites: true })
const notes = tenantTable('notes', columns)
const everyone = pgView('everyone', columns).with({ securityInvoker: true }).as(sql`select name from customers`)
const schema = { customers, boards, notes, everyone }
const files = { '0000_init': await migrationOf(schema) }
const names = (db, table = 'customers') =>
  valuesOf(db, `select name from ${table} order by 1`).then((values) => values.join())

/**
 * own has the branches north and south, and north has dock. other is a stranger. Each has one row, named after it, in
 * each table.
 */
async function familyApp (t, { url = undefined, accounts = undefined, ...options } = {}) {
  url ??= await server.newDatabase()
  const built = await databaseApp(t, url, { files, schema, isolation: 'row', ...options })
  const { app, tenancy, tenants } = built
  if (accounts !== undefined) {
    await app.register(tenantAccounts, { user: (request) => request.user, memberships: () => [], ...accounts })
  }
  async function add (id, parentId = null, more = {}) {
    await tenants.create({ id, parentId, ...more })
    await tenancy.run(id, async ({ db }) => {
      for (const table of [customers, boards, notes]) { await db.insert(table).values({ name: id }) }
    })
  }
  if ((await tenants.get('own')) === null) {
    for (const [id, parentId] of [['own'], ['north', 'own'], ['south', 'own'], ['dock', 'north'], ['other']]) {
      await add(id, parentId)
    }
  }
  return {
    ...built,
    url,
    add,
    sees: (id, table) => tenancy.run(id, ({ db }) => names(db, table)),
    model: (id, sharing) => tenants.update(id, { sharing })
  }
}

t.test('each model reads what it says, and only in tables with sharing', async (t) => {
  const { sees, model, tenancy } = await familyApp(t)
  t.strictSame([await sees('own'), await sees('north')], ['own', 'north'])
  await model('north', 'Shared')
  t.strictSame(
    [await sees('north'), await sees('north', 'notes'), await sees('south'), await sees('own')],
    ['dock,north,own,south', 'north', 'south', 'own']
  )
  await model('dock', 'inherit')
  await model('own', 'inherit')
  t.strictSame([await sees('dock'), await sees('own')], ['dock,north,own,south', 'own'])
  await model('own', 'shared')
  await model('north', 'inherit')
  t.strictSame(
    [await sees('north'), await sees('dock')],
    ['dock,north,own,south', 'dock'],
    'a parent that inherits passes nothing on'
  )
  await model('other', 'shared')
  t.equal(await sees('other'), 'other')

  await tenancy.run('north', async ({ db }) => {
    t.equal(await names(db, 'everyone'), 'dock,north,own,south')
    t.equal((await db.query.customers.findMany()).length, 4)
    t.strictSame(await valuesOf(db, 'select c.name || n.name from customers c cross join notes n order by 1'), [
      'docknorth',
      'northnorth',
      'ownnorth',
      'southnorth'
    ])
    t.equal(await db.transaction((tx) => tx.transaction((inner) => names(inner))), 'dock,north,own,south')
    await t.rejects(db.execute('set local tenancy.readable_ids = \'{other}\''), code('UNSAFE_STATEMENT'))
  })
  t.strictSame(await tenancy.doctor(), [])
})

t.test('tenants that take turns on one connection keep their own lists, whatever their ids hold', async (t) => {
  const { sees, model, add } = await familyApp(t, { maxConnections: 1 })
  const odd = ['x","other', 'a\\', 'NULL', '{other}', 'y,other']
  await add('root', null, { sharing: 'shared' })
  for (const id of odd) await add(id, 'root', { sharing: 'shared' })
  await model('north', 'shared')
  const all = [...odd, 'root'].sort().join()
  const expected = {
    north: 'dock,north,own,south',
    south: 'south',
    other: 'other',
    ...Object.fromEntries(odd.map((id) => [id, all]))
  }
  const ids = Array.from({ length: 25 }, () => Object.keys(expected)).flat()
  t.strictSame(
    await Promise.all(ids.map((id) => sees(id, 'customers').then((seen) => seen.split(',').sort().join()))),
    ids.map((id) => expected[id].split(',').sort().join())
  )
})

t.test('a tenant writes only its own rows unless the table says otherwise, and never relabels one', async (t) => {
  const { model, tenancy, url } = await familyApp(t, {
    accounts: { sharingModels: { all: async ({ family }) => [...await family(), COMMON_ID] } }
  })
  await tenancy.central.db.insert(boards).values({ name: 'common', tenantId: COMMON_ID })
  await model('north', 'all')
  await tenancy.run('north', async ({ db }) => {
    t.equal((await db.update(customers).set({ name: sql`name || '!'` })).count, 1)
    t.equal((await db.delete(customers).where(eq(customers.tenantId, 'south'))).count, 0)
    t.equal((await db.update(boards).set({ name: sql`name || '!'`, tenantId: boards.tenantId })).count, 4)
    t.equal((await db.delete(boards).where(sql`name in ('south!', 'other', 'common')`)).count, 1)
    for (const table of ['customers', 'boards']) {
      for (const id of ['own', 'other', COMMON_ID]) {
        t.equal(
          await sqlState(db.execute(`insert into ${table} values ('x', '${id}')`)),
          '42501',
          `insert ${table} as ${id}`
        )
        t.equal(
          await sqlState(db.execute(`update ${table} set tenant_id = '${id}' where tenant_id = 'north'`)),
          '42501',
          `give ${table} to ${id}`
        )
      }
      t.equal(await sqlState(db.execute(`truncate ${table}`)), '42501')
    }
    t.equal(
      await sqlState(db.execute("update boards set tenant_id = 'north' where tenant_id = 'own'")),
      '42501',
      'taking a row'
    )
    t.equal(
      await sqlState(
        db.execute(
          "merge into boards b using (values (1)) v on b.tenant_id = 'own' when matched then update set " +
            "tenant_id = 'dock'"
        )
      ),
      '42501'
    )
    t.equal((await db.execute('update customers set tenant_id = \'north\' where tenant_id = \'own\'')).count, 0)
  })
  t.equal(await names(tenancy.central.db), 'dock,north!,other,own,south')
  t.equal(await names(tenancy.central.db, 'boards'), 'common,dock!,north!,other,own!')
  t.equal(
    (await tenancy.central.db.update(boards).set({ tenantId: 'own' }).where(eq(boards.name, 'dock!'))).count,
    1,
    'the owner of the table may'
  )

  await query(url, 'drop trigger tenancy_keep_tenant on boards; drop policy tenancy_delete on customers')
  await databaseApp(t, url, { files, schema, isolation: 'row' })
  t.equal(
    await sqlState(tenancy.run('north', ({ db }) => db.execute("update boards set tenant_id = 'north'"))),
    '42501',
    'a boot puts the trigger back'
  )
  t.equal(
    await sqlState(tenancy.run('north', ({ db }) => names(db))),
    '42501',
    'and closes a table that has lost a policy'
  )
})

t.test('the user model follows the request\'s user', async (t) => {
  const calls = []
  const { app, model, sees, tenancy } = await familyApp(t, {
    maxConnections: 1,
    accounts: {
      async memberships (user) {
        calls.push(await names(app.tenancy.db))
        return user.split('+').map((tenantId) => ({ tenantId }))
      }
    }
  })
  await model('north', 'user')
  async function authenticate (request) {
    request.before = await names(request.tenancy.db)
    request.user = request.headers.user
  }
  const read = async (request) =>
    [
      request.before,
      await names(tenancy.db),
      await tenancy.db.transaction((tx) => names(tx)),
      await tenancy.run('north', ({ db }) => names(db))
    ].join(' ')
  app.get('/', { preHandler: [authenticate, requireMember()] }, read).get('/open', { preHandler: authenticate }, read)
  app.get('/drain', { preHandler: authenticate }, async () => {
    const job = async ({ db }) => `${await names(db)} ${await tenancy.run('north', (scope) => names(scope.db))}`
    return (
      `${await tenancy.runSerialized(tenancy.serialize(), job)} ` +
      `${(await tenancy.each(job, { tenants: ['north'] }))[0].value}`
    )
  })
  const port = await listen(app)
  const as = async (user, path = '/') =>
    (await overHttp(port, 'north.app.test', path, { headers: user ? { user } : {} })).body
  const answer = (seen) => `north ${seen} ${seen} ${seen}`
  t.strictSame(
    await Promise.all([as('north+south+other'), as('north'), as('north+own+dock', '/open'), as('', '/open')]),
    ['north,south', 'north', 'dock,north,own', 'north'].map(answer)
  )
  t.strictSame(calls, ['north', 'north', 'north'], 'memberships are read once a request, and may query the tenant')
  t.equal(await sees('north'), 'north', 'with no request')
  t.equal(
    await as('north+south', '/drain'),
    'north north north north',
    'a job does not borrow the user of the request that starts it'
  )
})

t.test('a model of the app\'s own needs no migration, and one that fails closes only tables with sharing', async (t) => {
  const sharingModels = {
    Common: () => [COMMON_ID],
    upward: ({ owner }) => [owner.id, 'no-such-tenant'],
    throws: () => { throw new Error('boom') },
    text: () => 'own',
    junk: () => [undefined]
  }
  const { model, sees, tenancy, tenants } = await familyApp(t, { accounts: { sharingModels } })
  await tenancy.central.db.insert(customers).values({ name: 'all', tenantId: COMMON_ID })
  await t.rejects(tenants.create({ id: COMMON_ID }), code('INVALID'))
  await model('other', 'common')
  await model('dock', 'upward')
  t.strictSame([await sees('other'), await sees('dock'), await sees('own')], ['all,other', 'dock,own', 'own'])
  for (const [name, expected] of [
    ['throws', 'boom'],
    ['text', 'FST_TENANCY_BAD_OPTION'],
    ['junk', 'FST_TENANCY_BAD_OPTION']
  ]) {
    await model('dock', name)
    t.strictSame([await sqlState(sees('dock')), await sees('dock', 'notes')], [expected, 'dock'], name)
  }

  const bare = await familyApp(t)
  for (const [name, message] of [['mine', /"mine" is unknown/], ['user', /Register fastify-tenancy\/accounts/]]) {
    await bare.model('dock', name)
    await t.rejects(bare.sees('dock'), { ...code('BAD_OPTION'), message })
    t.equal(await bare.sees('dock', 'notes'), 'dock')
  }
})

t.test('a family in several places gets an error, and never fewer rows', async (t) => {
  const { add, model, sees, tenancy, tenants } = await familyApp(t, {
    servers: { eu: { url: await server.newDatabase() } }
  })
  await model('own', 'shared')
  for (const database of [{ isolation: 'schema' }, { isolation: 'database' }, { server: 'eu' }]) {
    const { id } = await tenants.create({ parentId: 'own', sharing: 'shared', database })
    for (const who of ['own', id]) {
      await tenancy.run(who, async ({ db }) => {
        await t.rejects(names(db), code('SPLIT_FAMILY'))
        await t.rejects(names(db, 'everyone'), code('SPLIT_FAMILY'))
        await t.rejects(db.transaction((tx) => names(tx)), code('SPLIT_FAMILY'))
        await t.rejects(db.insert(customers).values({ name: 'late' }), code('SPLIT_FAMILY'))
        t.equal((await db.transaction((tx) => tx.update(notes).set({ name: who }))).count, who === 'own' ? 1 : 0)
      })
    }
    await t.rejects(sees('own'), { message: new RegExp(id) })
    hasFields(
      t,
      await tenancy.doctor(),
      [
        { kind: 'split-family', tenantId: 'own' },
        { kind: 'split-family', tenantId: id }
      ].sort((a, b) => (a.tenantId < b.tenantId ? -1 : 1))
    )
    t.equal(await sees('south'), 'south', 'a closed member is not affected')
    await tenants.update(id, { parentId: null })
    t.strictSame(
      [await sees('own'), await sees(id)],
      ['dock,north,own,south', ''],
      'alone it is whole, and the refused insert is undone'
    )
  }
  await add('lone', null, { sharing: 'shared', database: { isolation: 'schema' } })
  t.equal(await sees('lone'), 'lone')
})

t.test('changes to a family apply at once here, in open scopes too, and within a second elsewhere', async (t) => {
  const url = await server.newDatabase()
  const core = () => ({ store: postgresStore({ url }), lookupCache: { ttl: 600_000 } })
  const here = await familyApp(t, { url, core: core() })
  const there = await familyApp(t, { url, core: core() })
  const { tenants, tenancy } = here
  await here.model('south', 'shared')
  const open = await tenancy.run('south', (scope) => scope.db)
  for (const [title, change, seen] of [
    ['a new model', () => {}, 'dock,north,own,south'],
    ['a new branch', () => here.add('west', 'dock'), 'dock,north,own,south,west'],
    ['a suspension', () => tenants.suspend('west'), 'dock,north,own,south,west'],
    ['a deletion', () => tenants.delete('west'), 'dock,north,own,south'],
    ['a restoration', () => tenants.restore('west'), 'dock,north,own,south,west'],
    ['a branch that leaves', () => tenants.update('north', { parentId: 'other' }), 'own,south'],
    ['a branch that joins', () => tenants.update('dock', { parentId: 'south' }), 'dock,own,south,west'],
    ['its own move', () => tenants.update('south', { parentId: 'other' }), 'dock,north,other,south,west'],
    ['closing', () => here.model('south', 'closed'), 'south']
  ]) {
    await change()
    t.strictSame([await here.sees('south'), await names(open)], [seen, seen], title)
    await until(async () => await there.sees('south') === seen, 1000)
  }

  await here.model('west', 'shared')
  await tenants.delete('west')
  await tenants.purge('west')
  t.equal(await names(tenancy.central.db, 'boards'), 'dock,north,other,own,south', 'a purge takes only its own rows')
})

t.test('sharing adds no round trip, and uses the tenant index', async (t) => {
  const url = await server.newDatabase()
  const proxy = await testProxy(t, url)
  const { model, sees, tenancy } = await familyApp(t, { url: proxy.url, maxConnections: 1 })
  await model('north', 'shared')
  const trips = async (id) => {
    for (let n = 0; n < 3; n++) await sees(id)
    const before = proxy.roundTrips()
    for (let n = 0; n < 10; n++) await sees(id)
    return proxy.roundTrips() - before
  }
  t.strictSame([await trips('south'), await trips('north')], [10, 10])
  await query(url, 'insert into customers select n, n % 500 from generate_series(1, 20000) n; analyze customers')
  t.match(
    (await tenancy.run('north', ({ db }) => valuesOf(db, 'explain select * from customers'))).join('\n'),
    /Index Cond: \(tenant_id = ANY/
  )
})

t.test('a tenant column of another type shares too, and only with ids that are spelt as Postgres spells them', async (t) => {
  const typed = {
    ints: tenantTable('ints', { org: integer() }, { column: 'org', sharing: true, sharedWrites: true }),
    uuids: tenantTable('uuids', { org: uuid() }, { column: 'org', sharing: true })
  }
  const { tenancy, tenants } = await databaseApp(t, await server.newDatabase(), {
    files: { '0000_ints': await migrationOf({ ints: typed.ints }) },
    isolation: 'row'
  })
  for (const [id, parentId] of [['1'], ['2', '1'], ['3'], ['03', '1']]) {
    await tenants.create({ id, parentId, sharing: 'shared' })
  }
  for (const id of ['1', '2', '3']) await tenancy.run(id, ({ db }) => db.insert(typed.ints).values({}))
  t.strictSame(await tenancy.run('2', ({ db }) => valuesOf(db, 'select org from ints order by 1')), [1, 2])
  t.equal(await sqlState(tenancy.run('2', ({ db }) => db.execute('update ints set org = 2'))), '42501')

  const other = await databaseApp(t, await server.newDatabase(), {
    files: { '0000_uuids': await migrationOf({ uuids: typed.uuids }) },
    isolation: 'row'
  })
  const owner = await other.tenants.create({ sharing: 'shared' })
  await other.tenancy.run(await other.tenants.create({ parentId: owner.id }), ({ db }) =>
    db.insert(typed.uuids).values({})
  )
  t.equal(await other.tenancy.run(owner, ({ db }) => db.$count(typed.uuids)), 1)
})

t.test('a private table becomes a shared one by a migration', async (t) => {
  const { app, folder, model, sees, tenancy } = await familyApp(t)
  app.get('/', async (request) => await names(request.tenancy.db, 'notes'))
  const shared = { notes: tenantTable('notes', columns, { sharing: true }) }
  await model('own', 'shared')
  await folder.add(
    '0001_open',
    'drop policy tenancy_isolation on notes;' +
      (await migrationOf(shared))
        .split('--> statement-breakpoint')
        .filter((each) => /POLICY "tenancy_(?!base)/.test(each))
        .join('')
  )
  await tenancy.migrations.run()
  t.strictSame([await ask(app, 'own.app.test'), await sees('north', 'notes')], ['dock,north,own,south', 'north'])
  t.throws(() => tenantTable('x', columns, { sharedWrites: true }), { ...code('BAD_OPTION'), message: /Add sharing/ })
  const child = (options, action) =>
    getTableConfig(
      tenantTable('x', columns, {
        ...options,
        extra: (table) => [tenantForeignKey({ columns: [table.name], foreignColumns: [boards.name], ...action })]
      })
    )
  for (const action of [{ onDelete: 'cascade' }, { onDelete: 'set default' }, { onUpdate: 'cascade' }]) {
    t.throws(() => child({}, action), { ...code('BAD_OPTION'), message: /a sibling/ })
  }
  t.equal(
    child({}, { onDelete: 'restrict' }).foreignKeys.length +
      child({ sharing: true, sharedWrites: true }, { onDelete: 'cascade' }).foreignKeys.length,
    2
  )
  t.throws(() => tenantTable('x', columns, { sharing: 'yes' }), code('BAD_OPTION'))
})
