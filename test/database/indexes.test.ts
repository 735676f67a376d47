import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { sql } from 'drizzle-orm'
import { index, integer, jsonb, text, varchar } from 'drizzle-orm/pg-core'
import t from 'tap'
import { tenantPrimaryKey, tenantTable } from '../../plugins/drizzle.js'
import tenantTransfer from '../../plugins/transfer.js'
import { databaseApp, migrationOf, sqlState, valuesOf } from '../helpers/database.js'
import { ordinaryOwner } from '../helpers/hosted.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { BY_DOC, BY_EMAIL, BY_ID, FILES, FILL, kindsOf, summarise, tenantTableSql, usesIndex } from './own-access.js'

const server = await testPostgres(t)
let owners = 0

async function setUp (t, isolation, files = FILES, id = 'a') {
  const { url, user, asSuperuser } = await ordinaryOwner(server, `owner${++owners}`)
  const app = await databaseApp(t, url, { files, isolation })
  const db = await app.add(id)
  const { database, schema } = await app.tenancy.placement(id)
  const at = Object.assign(new URL(asSuperuser), { pathname: database, search: `search_path=${schema}` }).href
  const asAdmin = async (text) => await query(at, text)
  const listCompanions = async () => (await asAdmin(`
    select split_part(indexdef, 'USING btree ', 2) as keys from pg_indexes
    where schemaname = current_schema() and indexname like 'tenancy_companion_%' order by 1`)).map(({ keys }) => keys)
  let count = 0
  async function migrate (text) {
    await app.folder.add(`000${++count}_change`, text)
    const [{ error }] = await app.tenancy.migrations.run()
    if (error !== undefined) throw error
  }
  async function fill () {
    await db.execute(FILL)
    await asAdmin('vacuum analyze people')
  }
  return { ...app, db, user, asAdmin, listCompanions, migrate, fill }
}

for (const isolation of ['schema', 'database']) {
  t.test(`a ${isolation} tenant uses indexes that are not leakproof, and still its keys`, async (t) => {
    const { db, fill, tenancy, listCompanions, asAdmin } = await setUp(t, isolation)
    await fill()
    for (const text of [BY_EMAIL, BY_DOC, BY_ID, "update people set email = '' where doc @> '{\"n\": 7}'"]) {
      t.ok(await usesIndex(db, text), text)
    }
    t.strictSame(await valuesOf(db, BY_EMAIL), [7])
    t.strictSame((await listCompanions()).sort(), ['(id)', '(lower(email))'], 'a table that hides nothing gets none')
    t.equal(await sqlState(db.execute("insert into people (tenant_id, id) values ('b', 0)")), '42501')
    t.equal(await sqlState(db.execute("update people set tenant_id = 'b' where id = 1")), '42501')
    t.strictSame(await kindsOf(tenancy), [])
    t.equal((await tenancy.migrations.check({ isolation: [isolation] })).ok, true)

    const visitor = server.uniqueName(`visitor_${isolation}`)
    const { schema } = await tenancy.placement('a')
    await asAdmin(`create role ${visitor}; grant usage on schema ${schema} to ${visitor}; grant select on people to ${visitor}`)
    const [, rows] = await asAdmin(`set role ${visitor}; select id from people`)
    t.equal(rows.length, 0, 'the policy holds for any other role')
  })

  t.test(`migrations keep a ${isolation} tenant's companion indexes in step`, async (t) => {
    const { db, fill, migrate, listCompanions, tenancy, asAdmin } = await setUp(t, isolation)
    await fill()
    await migrate(`alter table people add "score, (raw)" text; update people set "score, (raw)" = id;
      create index concurrently people_score on people (tenant_id, "score, (raw)" desc) where email <> 'a, (b'`)
    t.ok((await listCompanions()).includes('("score, (raw)" DESC) WHERE (email <> \'a, (b\'::text)'))
    await migrate('drop index people_score')
    t.equal((await listCompanions()).length, 2)

    await migrate('drop index people_email; alter table people alter email type json using to_json(email)')
    t.strictSame(await listCompanions(), ['(id)'])
    await asAdmin('analyze people')
    t.ok(await usesIndex(db, BY_DOC))

    const own = "tenant_id = current_setting('tenancy.tenant_id')"
    await migrate(`drop policy tenancy_isolation on people;
      create policy tenancy_isolation on people as restrictive using (${own})`)
    t.ok(await usesIndex(db, BY_DOC))
    t.equal(await sqlState(db.execute("insert into people (tenant_id, id) values ('b', 0)")), '42501')
    t.strictSame(await kindsOf(tenancy), [])

    await migrate('create policy small on people as restrictive using (id < 3)')
    t.strictSame(await valuesOf(db, 'select id from people order by 1'), [1, 2])
    t.strictSame(await listCompanions(), [])
    t.strictSame(await kindsOf(tenancy), ['hidden-index people_doc'])
  })
}

t.test('one prepared statement obeys the policy for one role and not for another', async (t) => {
  const { db, user, asAdmin } = await setUp(t, 'schema')
  await db.execute('insert into people (id) values (1)')
  const [own] = await valuesOf(db, 'select current_user::text')
  const results = await asAdmin(`prepare q as select id from people;
    set role ${own}; execute q; set role tenancy_schema_${user}; execute q; set role ${own}; execute q`)
  t.strictSame([2, 4, 6].map((at) => results[at].length), [1, 0, 1])
})

t.test("rows with another tenant's id stay hidden, and doctor says why the index is of no use", async (t) => {
  const { db, migrate, tenancy, asAdmin } = await setUp(t, 'schema')
  await asAdmin("insert into tags values ('other', 1, 'x')")
  await migrate('create index tags_label on tags (lower(label))')
  t.strictSame(await valuesOf(db, 'select id from tags'), [])
  t.match((await tenancy.doctor())[0].cure, 'relabel')
  await asAdmin("update tags set tenant_id = 'a'")
  t.strictSame(await kindsOf(tenancy), ['not-upgraded a'])
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'changed', 'indexes of tags']])
})

t.test('upgrade finishes a companion whose build was interrupted', async (t) => {
  const { db, fill, tenancy, asAdmin, listCompanions } = await setUp(t, 'schema')
  await fill()
  await asAdmin("update pg_index set indisvalid = false where indexrelid::regclass::text like 'tenancy_companion_%'")
  t.strictSame(await kindsOf(tenancy), ['not-upgraded a'])
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'changed', 'indexes of people']])
  t.equal((await listCompanions()).length, 2)
  t.ok(await usesIndex(db, BY_EMAIL))
})

for (const [id, column] of [['7', integer], ['a', varchar]]) {
  t.test(`the policy that drizzle-kit writes for the id ${id} is lifted, and its rows can move`, async (t) => {
    const columns = { Org: column().notNull(), id: integer().notNull(), email: text(), doc: jsonb() }
    const people = tenantTable('people', columns, {
      column: 'Org',
      extra: (table) => [tenantPrimaryKey(table.id), index('people_email').on(table.Org, sql`lower(${table.email})`)]
    })
    const { app, db, fill, tenancy } = await setUp(t, 'schema', { '0000_init': await migrationOf({ people }) }, id)
    await app.register(tenantTransfer)
    await fill()
    t.ok(await usesIndex(db, BY_EMAIL))
    t.strictSame(await kindsOf(tenancy), [])
    await tenancy.transfer.clone(id, { id: '8', slug: 'copy', database: { isolation: 'database' } })
    t.ok(await tenancy.run('8', async (scope) => await usesIndex(scope.db, BY_EMAIL)))
    await tenancy.transfer.move(id, { isolation: 'row' })
    await tenancy.transfer.move('8', { isolation: 'row' })
    t.strictSame(await valuesOf(db, 'select "Org" || \':\' || count(*) from people group by "Org"'), [`${id}:20000`])
  })
}

t.test('a row tenant finds only its own rows through the function that the manual gives as a cure', async (t) => {
  const [, cure] = /```sql\n(.*?)```/s.exec(await readFile(join(process.cwd(), 'docs/guide/indexes.md'), 'utf8'))
  const { db, add } = await setUp(t, 'row', { '0000_init': tenantTableSql('notes', 'words tsvector') + cure })
  await db.execute("insert into notes (id, words) values (1, 'word')")
  await (await add('b')).execute("insert into notes (id, words) values (2, 'word')")
  t.strictSame(await valuesOf(db, "select id from search_notes('word')"), [1])
})

t.test('doctor names each index that row tenants cannot use, and no other', async (t) => {
  const { migrate, tenancy, listCompanions } = await setUp(t, 'row', { '0000_init': FILES['0000_init'].replace(/create table notes.*/, '') })
  await migrate(`create type mood as enum ('low', 'high');
    alter table tags add mood mood, add cost numeric, add words tsvector, add at timestamptz, add key uuid,
      add code varchar(9);
    create index by_mood on tags (tenant_id, mood); create index by_cost on tags (cost);
    create index by_words on tags using gin (words); create index by_start on tags (label text_pattern_ops);
    create index plain on tags (tenant_id, at, key, code, label) include (cost);
    create index hashed on tags using hash (key)`)
  const problems = await tenancy.doctor()
  t.strictSame(
    problems.map(({ kind, subject }) => `${kind} ${subject}`),
    ['people_doc', 'people_email', 'by_cost', 'by_mood', 'by_start', 'by_words'].map((name) => `hidden-index ${name}`)
  )
  t.match(problems[1].cure, 'stored generated column')
  t.strictSame(await listCompanions(), [])
  await migrate(problems.map(({ cure }) => cure.split('migration: ')[1]).join(';'))
  t.strictSame(await tenancy.doctor(), [], 'until it is marked')
})
