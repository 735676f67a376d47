import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { code, gate } from '../../helpers/app.js'
import { valuesOf } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { appWith, brief, folderOf, tenantTableSql } from './folders.js'

const server = await testPostgres(t)
const files = { '0_labels.sql': tenantTableSql('labels', "name text check (name <> 'bad!')") }
const perTenant = (sql, option = '') => `-- tenancy:per-tenant ${option}\n${sql}`
const labels = (db) => valuesOf(db, 'select name from labels order by 1')
const MODES = { row1: 'row', row2: 'row', schema: 'schema', database: 'database' }

async function fleet (t, options = {}) {
  const app = await appWith(t, await server.newDatabase(), files, options)
  const dbs = {}
  for (const [id, isolation] of Object.entries(MODES)) dbs[id] = await app.add(id, { isolation })
  for (const [id, db] of Object.entries(dbs)) await db.execute(`insert into labels (name) values ('${id}')`)
  return { ...app, dbs }
}

t.test('a per-tenant migration runs once for each tenant, on its own rows, and for new tenants before their seed', async (t) => {
  const seen = []
  const { dbs, write, migrations, add, tenancy } = await fleet(t, {
    seed: async ({ db }) => seen.push(await labels(db))
  })
  await write({
    '1_inbox.sql': perTenant(
      "update labels set name = name || '!'; insert into public.labels (name) select 'of ' || count(*) from labels"
    )
  })
  hasFields(t, await migrations.status(), Array(4).fill({ status: 'behind', pending: ['1_inbox'] }))
  const results = (await Promise.all([migrations.run(), migrations.run()])).flat()
  t.strictSame(
    brief(results)
      .filter((line) => !line.endsWith('current'))
      .sort(),
    Object.keys(MODES)
      .sort()
      .map((id) => `${id} changed 1_inbox`)
  )
  for (const [id, db] of Object.entries(dbs)) t.strictSame(await labels(db), [`${id}!`, 'of 1'].sort(), id)
  for (const isolation of ['row', 'schema', 'database']) {
    t.strictSame(await labels(await add(`new-${isolation}`, { isolation })), ['of 0'])
  }
  t.strictSame(seen.slice(-3), Array(3).fill(['of 0']))
  t.strictSame(await tenancy.doctor(), [])
})

t.test('without the marker, the failure among the shared rows names it', async (t) => {
  const { write, migrations } = await fleet(t)
  await write({ '1_inbox.sql': "insert into labels (name) values ('inbox')" })
  hasFields(t, await migrations.run({ tenants: ['row1'] }), [
    { status: 'failed', error: { message: /-- tenancy:per-tenant/ } }
  ])
})

t.test('one row tenant can have it alone, and a later change to the tables waits for them all', async (t) => {
  const { dbs, write, migrations, add } = await fleet(t)
  const row3 = await add('row3', { isolation: 'row' })
  await row3.execute("insert into labels (name) values ('bad')")
  await write({ '1_shout.sql': perTenant("update labels set name = name || '!'") })
  hasFields(t, await migrations.run({ tenants: ['row1'] }), [{ status: 'changed', affected: 1 }])
  t.strictSame([await labels(dbs.row1), await labels(dbs.row2)], [['row1!'], ['row2']])

  await write({ '2_strict.sql': "alter table labels add check (name like '%!')" })
  hasFields(t, await migrations.run({ tenants: ['row1'] }), [
    {
      status: 'failed',
      pending: ['2_strict'],
      error: { message: /failed for the tenant "row3"/, cause: { code: '23514' } }
    }
  ])
  t.strictSame(brief(await migrations.run({ tenants: ['row2', 'row3'] })), ['row2 behind', 'row3 failed'])
  await row3.execute("update labels set name = 'good'")
  hasFields(t, await migrations.run({ tenants: ['row1'] }), [
    { status: 'changed', migrations: ['2_strict'], pending: [], affected: 3 }
  ])
  t.strictSame([await labels(dbs.row1), await labels(dbs.row2), await labels(row3)], [['row1!'], ['row2!'], ['good!']])
})

t.test('a row tenant that signs up while the tables are behind has the migration once they are not', async (t) => {
  const { write, migrations, add } = await fleet(t)
  await write({
    '1_colour.sql': 'alter table labels add colour text',
    '2_red.sql': perTenant("insert into labels (name, colour) values ('red', 'red')")
  })
  const late = await add('late', { isolation: 'row' })
  hasFields(t, await migrations.run({ tenants: ['late'] }), [{ migrations: ['1_colour', '2_red'] }])
  t.strictSame(await labels(late), ['red'])
  t.strictSame(brief(await migrations.status({ tenants: ['late', 'row1'] })), ['late current', 'row1 behind'])
})

t.test('existing-only is recorded for a new tenant and not run', async (t) => {
  const { dbs, write, migrations, add } = await fleet(t)
  await write({ '1_old.sql': perTenant("insert into labels (name) values ('old')", 'existing-only') })
  await migrations.run()
  for (const isolation of ['row', 'schema']) {
    t.strictSame(await labels(await add(`new-${isolation}`, { isolation })), [])
  }
  t.strictSame(
    [await labels(dbs.row1), new Set((await migrations.status()).map(({ status }) => status))],
    [['old', 'row1'], new Set(['current'])]
  )
})

t.test('a failed signup and a purge leave neither rows nor a ledger', async (t) => {
  const { write, add, url, tenants } = await fleet(t)
  await write({
    '1_inbox.sql': perTenant("insert into labels (name) values ('inbox')"),
    '2_fail.sql': perTenant('select 1 / 0')
  })
  const left = () =>
    query(
      url,
      "select name from labels where tenant_id = 'new' union all select name from tenancy.migrations where " +
        "target = 'tenant:new'"
    )
  await t.rejects(add('new', { isolation: 'row' }), { cause: code('MIGRATION_FAILED') })
  t.strictSame(await left(), [])
  await write({ '2_fail.sql': perTenant('') })
  t.strictSame(await labels(await add('new', { isolation: 'row' })), ['inbox'])
  await tenants.delete('new')
  await tenants.purge('new')
  t.strictSame(await left(), [])
})

t.test('it is rolled back for each tenant, and a baseline records it for each', async (t) => {
  const { dbs, write, migrations } = await fleet(t)
  await write({
    '1_inbox.sql': perTenant("insert into labels (name) values ('inbox')"),
    '1_inbox.down.sql': "delete from labels where name = 'inbox'",
    '2_colour.sql': 'alter table labels add colour text',
    '2_colour.down.sql': 'alter table labels drop colour'
  })
  await migrations.run()
  hasFields(
    t,
    await migrations.rollback({ steps: 2 }),
    Array(4).fill({ status: 'changed', migrations: ['2_colour', '1_inbox'], level: '0_labels' })
  )
  for (const [id, db] of Object.entries(dbs)) t.strictSame(await labels(db), [id])
  hasFields(
    t,
    await migrations.baseline({ through: '1_inbox.sql' }),
    Array(4).fill({ migrations: ['1_inbox'], pending: ['2_colour'] })
  )
  await migrations.run()
  t.strictSame(await labels(dbs.row2), ['row2'])
})

t.test('a deferred trigger in a per-tenant migration sees only that tenant', async (t) => {
  const { dbs, write, migrations } = await fleet(t)
  await write({
    '1_trigger.sql': `create function tally() returns trigger language plpgsql as $$ begin
        update labels set name = (select count(*) || ' seen' from labels) where name = 'tally'; return null; end $$;
      create constraint trigger tallied after insert on labels deferrable initially deferred for each row execute function tally()`,
    '2_tally.sql': perTenant("insert into labels (name) values ('tally')")
  })
  await migrations.run()
  t.strictSame([await labels(dbs.row1), await labels(dbs.row2)], [['2 seen', 'row1'], ['2 seen', 'row2']])
})

/** Copies a column to a new one, and drops the old. */
const RENAME = {
  '1_add.sql': 'alter table labels add title text',
  '2_copy.sql': perTenant('update labels set title = name', 'existing-only'),
  '3_drop.sql': 'alter table labels drop name'
}
const titles = (db) => valuesOf(db, 'select title from labels')

t.test('adopting the first row tenant leaves a later change to the tables until the others have come', async (t) => {
  const { url, add, migrations } = await appWith(
    t,
    await server.newDatabase(),
    { ...files, ...RENAME },
    { isolation: 'row' }
  )
  await query(url, `${files['0_labels.sql']} insert into labels values ('a', 'of a'), ('b', 'of b')`)
  const dbs = [await add('a', { adopt: true, baseline: '0_labels' }), await add('b', { adopt: true })]
  t.strictSame(brief(await migrations.run()), ['a changed 3_drop', 'b changed 3_drop'])
  t.strictSame([await titles(dbs[0]), await titles(dbs[1])], [['of a'], ['of b']])
})

t.test('a signup that a run overtakes fails, and holds up nobody', async (t) => {
  const [seeded, migrated] = [gate(), gate()]
  async function seed ({ db, tenant }) {
    if (tenant.id !== 'late') return
    await db.execute("insert into labels (name) values ('seeded')")
    seeded.open()
    await migrated.opened
  }
  const { write, migrations, add, tenants, dbs } = await fleet(t, { seed })
  await write(RENAME)
  const signup = add('late', { isolation: 'row' })
  await seeded.opened
  await migrations.run()
  migrated.open()
  await t.rejects(signup, { cause: code('MIGRATION_FAILED') })
  t.strictSame([await tenants.get('late'), await titles(dbs.row1)], [null, ['row1']])
})

t.test('a row tenant that lacks a migration which the tables have passed does not hold up the next', async (t) => {
  const { write, migrations, url } = await fleet(t)
  await write(RENAME)
  await migrations.run()
  await query(url, "delete from tenancy.migrations where target = 'tenant:row2'")
  await write({ '4_more.sql': 'alter table labels add more text' })
  t.strictSame(brief(await migrations.run({ tenants: ['row1', 'row2'] })), [
    'row1 changed 4_more', 'row2 failed 4_more'
  ])
})

t.test('an old migration that new row tenants cannot run is cured with existing-only', async (t) => {
  const { write, migrations, add } = await fleet(t)
  await write({ ...RENAME, '2_copy.sql': RENAME['2_copy.sql'].replace(' existing-only', '') })
  await migrations.run()
  await t.rejects(add('new', { isolation: 'row' }), { cause: { message: /add existing-only to its marker/ } })
  await write(RENAME)
  await add('new', { isolation: 'row' })
  hasFields(t, await migrations.status(), Array(5).fill({ status: 'current' }))
})

t.test('a file that loses its marker, gains one or is edited does not run again, and stops changes to the tables', async (t) => {
  const { write, migrations, dbs } = await fleet(t)
  const shout = "update labels set name = name || '!'"
  await write({ '1_marked.sql': perTenant(shout), '2_plain.sql': shout })
  await migrations.run()
  await write({ '3_drop.sql': 'alter table labels drop name' })
  for (const [name, text, original] of [
    ['1_marked', shout, perTenant(shout)],
    ['1_marked', perTenant(`${shout} -- mended`), perTenant(shout)],
    ['2_plain', perTenant(shout), perTenant(shout)]
  ]) {
    await write({ [`${name}.sql`]: text })
    hasFields(
      t,
      await migrations.run({ tenants: ['row1'] }),
      [{ status: 'failed', edited: [name], migrations: [] }],
      text
    )
    await write({ [`${name}.sql`]: original })
  }
  await write({ '3_drop.sql': '' })
  await migrations.baseline({ tenants: ['row1'] })
  hasFields(t, await migrations.run({ tenants: ['row1', 'row2'] }), Array(2).fill({ migrations: ['3_drop'] }))
  t.strictSame([await labels(dbs.row1), await labels(dbs.row2)], [['row1!!'], ['row2!!']])
})

t.test('a failed adoption does not keep its baseline', async (t) => {
  const { write, add } = await fleet(t)
  await write({
    '1_inbox.sql': perTenant("insert into labels (name) values ('inbox')"),
    '2_fail.sql': perTenant('select 1 / 0')
  })
  await t.rejects(add('old', { isolation: 'row', adopt: true, baseline: '1_inbox' }))
  await write({ '2_fail.sql': perTenant('') })
  t.strictSame(await labels(await add('old', { isolation: 'row', adopt: true })), ['inbox'])
})

t.test('a module runs as each tenant, in the transaction that records it', async (t) => {
  const { dbs, write, migrations, add } = await fleet(t, { maxConnections: 1 })
  const module = (last) => ({
    '1_backfill.ts': `
      enum Mark { Done = '+' }
      export async function up ({ db, tenant }: any): Promise<void> {
        for (const { name } of await db.execute('select name from labels')) await db.execute(\`insert into labels (name) values ('\${name}\${Mark.Done}\${tenant.id}')\`)
        await db.transaction(async (tx: any) => { await tx.execute('delete from labels'); tx.rollback() }).catch(() => {})
        ${last}
      }
      export const down = ({ db }: any) => db.execute("delete from labels where name like '%+%'")`
  })
  await write(module("if (tenant.id !== 'row1') throw new Error('not yet')"))
  const failed = { status: 'failed', failedMigration: '1_backfill', error: { cause: { message: 'not yet' } } }
  hasFields(t, await migrations.run(), [failed, { status: 'changed' }, failed, failed])
  t.strictSame(await labels(dbs.row2), ['row2'])
  await write(module(''))
  t.strictSame(brief(await migrations.run()), [
    'database changed 1_backfill',
    'row1 current',
    'row2 changed 1_backfill',
    'schema changed 1_backfill'
  ])
  for (const [id, db] of Object.entries(dbs)) t.strictSame(await labels(db), [id, `${id}+${id}`], id)
  for (const isolation of ['row', 'schema']) await t.resolves(add(`new-${isolation}`, { isolation }))
  hasFields(t, await migrations.rollback(), Array(6).fill({ status: 'changed' }))
  t.strictSame(await labels(dbs.row2), ['row2'])
})

t.test('a module can commit as it goes, skip new tenants, and cannot use its db afterwards', async (t) => {
  const { dbs, write, migrations, add } = await fleet(t, { maxConnections: 2, acquireTimeout: 2000 })
  await write({
    '1_keep.mjs': 'export default ({ db }) => { globalThis.keptDb = db }',
    '2_batches.cjs': `module.exports = { transaction: false, newTenants: false, async up ({ db }) {
      await db.execute("insert into labels (name) values ('kept')"); throw new Error('half way') } }`
  })
  hasFields(t, await migrations.run({ tenants: ['row1'] }), [
    { status: 'failed', migrations: ['1_keep'], pending: ['2_batches'] }
  ])
  t.strictSame([await labels(dbs.row1), await labels(dbs.row2)], [['kept', 'row1'], ['row2']])
  await t.rejects(globalThis.keptDb.execute('select 1'), code('TRANSACTION_ENDED'))
  hasFields(
    t,
    await migrations.run(),
    Array(4).fill({ error: { cause: { message: 'half way' } } }),
    'tenants do not starve each other of connections'
  )
  t.strictSame(await labels(await add('new')), [])
  await t.rejects(migrations.rollback({ tenants: ['new'] }), {
    ...code('BAD_MIGRATION'),
    message: /a function down in "2_batches.cjs"/
  })
})

t.test('a module that swallows a failed statement is not recorded, and one that cannot load stops the migrations before it', async (t) => {
  const { write, migrations } = await fleet(t)
  await write({ '1_swallow.mjs': "export const up = ({ db }) => db.execute('select 1 / 0').catch(() => {})" })
  hasFields(t, await migrations.run({ tenants: ['schema'] }), [
    { status: 'failed', pending: ['1_swallow'], error: { cause: { code: '22012' } } }
  ])
  await write({ '1_swallow.mjs': 'export const up = () => {}', '2_broken.mjs': 'export const up = (' })
  hasFields(
    t,
    await migrations.run(),
    Array(4).fill({ status: 'failed', migrations: [], error: code('BAD_MIGRATION') })
  )
})

t.test('a central module runs once, as the owner, and per-tenant SQL there is refused', async (t) => {
  const central = await folderOf(t, {
    '0_plans.mjs': "export const up = ({ db }) => db.execute('create table plans as select 1 as seats')"
  })
  const { url } = await fleet(t, { centralMigrations: central })
  t.strictSame(await query(url, 'select seats from plans'), [{ seats: 1 }])
  const { migrations } = await appWith(
    t,
    await server.newDatabase(),
    {},
    { centralMigrations: await folderOf(t, { '0_a.sql': perTenant('select 1') }), core: { store: memoryStore() } }
  )
  hasFields(t, await migrations.run(), [{ status: 'failed', error: { message: /runs as no tenant/ } }])
})
