import { readFile } from 'node:fs/promises'
import { eq, getTableName, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import t from 'tap'
import { findProtection, listRelations } from '../../../../lib/database/sql/catalogue.js'
import { hasFields } from '../../../helpers/fields.js'
import { query, testPostgres } from '../../../helpers/postgres.js'
import * as schema from './fixtures/schema.js'
import { kitProject } from './kit.js'

const { users, tasks, labels, events, byText, byVarchar, byInteger, byBigint, byUuid } = schema
const UUID = 'abcdef00-0000-4000-8000-000000000001'
const source = await readFile(new URL('fixtures/schema.ts', import.meta.url), 'utf8')
const server = await testPostgres(t)
const plain = server.uniqueName('plain')
await query(server.url, `create role ${plain}`)

const stateOf = (work) => work.then(() => 'accepted', (error) => (error.cause ?? error).code)

async function connect (t, url, casing?) {
  await query(
    url,
    `grant select, insert, update, delete on all tables in schema public to ${plain};
    grant usage on all sequences in schema public to ${plain}`
  )
  const client = postgres(url, { max: 1 })
  t.teardown(() => client.end())
  const db = drizzle(client, { schema, casing })
  const as = (tenant, work) => db.transaction(async (tx) => {
    await tx.execute(sql`select set_config('role', ${plain}, true), set_config('tenancy.tenant_id', ${tenant}, true)`)
    return await work(tx)
  })
  return { client, db, as }
}

for (const casing of [undefined, 'snake_case']) {
  t.test(`drizzle-kit's migration with ${casing ?? 'no'} casing`, async (t) => {
    const project = await kitProject(t, casing === undefined ? {} : { type: 'module' })
    const flags = casing === undefined ? [] : [`--casing=${casing}`]
    const { migrations: [migration] } = await project.generate(source, ...flags)
    const url = await server.newDatabase()
    await query(url, migration)
    const { client, db, as } = await connect(t, url, casing)

    t.test('leaves nothing for a second run to change', async (t) => {
      const { said, migrations } = await project.generate(source, ...flags)
      t.match(said, 'No schema changes')
      t.equal(migrations.length, 1)
    })

    t.test('holds the names and the SQL that users have embedded', async (t) => {
      const setting = "nullif(current_setting('tenancy.tenant_id', true), '')"
      for (const text of [
        `"tenant_id" text DEFAULT ${setting} NOT NULL`,
        'CONSTRAINT "users_id_key_c483565a" UNIQUE("tenant_id","id")',
        'CONSTRAINT "users_email_address_key_f33da52e" UNIQUE("tenant_id",',
        'CONSTRAINT "labels_label_name_pk_20e4cbbd" PRIMARY KEY("tenant_id",',
        'CONSTRAINT "tasks_owner_id_fk_9219a37f" FOREIGN KEY ("tenant_id",',
        'CREATE INDEX "events_tenant_7c8cbeb1" ON "events" USING btree ("tenant_id")',
        'CREATE POLICY "tenancy_base" ON "users" AS PERMISSIVE FOR ALL TO public USING (true) WITH CHECK (true)',
        'CREATE POLICY "tenancy_isolation" ON "users" AS RESTRICTIVE FOR ALL TO public USING ("tenant_id" = ' +
          `${setting}) WITH CHECK ("tenant_id" = ${setting})`
      ]) { t.ok(migration.includes(text), text) }
      const names = [...migration.matchAll(/(?:CONSTRAINT|INDEX) "([^"]+)"/g)].map(([, name]) => name)
      t.equal(new Set(names).size, names.length)
      t.equal(Math.max(...names.map((name) => Buffer.byteLength(name))), 63)
    })

    t.test('makes tables that the database plugin knows as protected', async (t) => {
      const tables = (await listRelations(client, ['public'], plain)).filter(({ kind }) => kind === 'r')
      t.equal(tables.length, 10)
      t.strictSame(tables.filter((table) => findProtection(table) === undefined), [])
    })

    t.test('shows a tenant its own rows only, whatever policy the user adds', async (t) => {
      const [[ann], [bob]] = [
        await as('a', (tx) => tx.insert(users).values({ emailAddress: 'same@example.com' }).returning()),
        await as('b', (tx) => tx.insert(users).values({ emailAddress: 'same@example.com' }).returning())
      ]
      t.strictSame([ann.tenantId, bob.tenantId], ['a', 'b'])
      await as('a', (tx) => tx.insert(tasks).values({ title: 'mine', ownerId: ann.id }))
      hasFields(t, await as('a', (tx) => tx.query.users.findMany({ with: { tasks: true } })), {
        length: 1,
        0: { id: ann.id, tasks: [{ title: 'mine' }] }
      })
      t.strictSame(await as('b', (tx) => tx.delete(tasks).returning()), [])
      t.strictSame(await as('', (tx) => tx.select().from(users)), [])

      t.equal(await stateOf(as('', (tx) => tx.insert(users).values({ emailAddress: 'x' }))), '42501', 'no tenant')
      t.equal(
        await stateOf(as('a', (tx) => tx.insert(users).values({ emailAddress: 'x', tenantId: 'b' }))),
        '42501',
        "another's label"
      )
      t.equal(await stateOf(as('a', (tx) => tx.update(users).set({ tenantId: 'b' }))), '42501', 'relabelling')
      t.equal(
        await stateOf(as('a', (tx) => tx.insert(users).values({ emailAddress: 'same@example.com' }))),
        '23505',
        'a duplicate of its own'
      )
      t.equal(
        await stateOf(as('a', (tx) => tx.insert(tasks).values({ title: 'x', ownerId: bob.id }))),
        '23503',
        "a key to another's row"
      )
    })

    t.test('keeps the actions of foreign keys inside the tenant', async (t) => {
      for (const tenant of ['c', 'd']) {
        await as(tenant, (tx) => tx.insert(labels).values({ labelName: 'old' }))
        await as(tenant, (tx) => tx.insert(events).values({ label: 'old' }))
      }
      await as('c', (tx) => tx.update(labels).set({ labelName: 'new' }))
      t.strictSame(await db.select().from(events).orderBy(events.tenantId), [
        { label: 'new', tenantId: 'c' },
        { label: 'old', tenantId: 'd' }
      ])

      const [parent] = await as('c', (tx) => tx.insert(tasks).values({ title: 'parent' }).returning())
      await as('c', (tx) => tx.insert(tasks).values({ title: 'child', parentId: parent.id }))
      await as('c', (tx) => tx.delete(tasks).where(eq(tasks.id, parent.id)))
      hasFields(t, await as('c', (tx) => tx.select().from(tasks)), [{ title: 'child', parentId: null, tenantId: 'c' }])
    })

    for (const [table, id, lookalikes] of [
      [byText, 'acme', ['ACME', 'acme ']],
      [byVarchar, 'acme', ['acme2', 'acme ']],
      [byInteger, '1', ['01', '+1', ' 1', 'one']],
      [byBigint, '9007199254740993', ['09007199254740993', '9007199254740992x']],
      [byUuid, UUID, [UUID.toUpperCase(), UUID.replaceAll('-', ''), `{${UUID}}`]]
    ]) {
      t.test(`lets no two ids meet in ${getTableName(table)}, and uses its index`, async (t) => {
        await as(id, (tx) => tx.insert(table).values({ n: 1 }))
        t.strictSame((await as(id, (tx) => tx.select().from(table))).map(({ orgId }) => String(orgId)), [id])
        for (const other of [...lookalikes, '']) {
          const rows = await as(other, (tx) => tx.select().from(table)).catch((error) =>
            error.cause.code === '22P02' ? [] : error
          )
          t.strictSame(rows.filter(({ n }) => n === 1), [], `"${other}" reads nothing of it`)
          await stateOf(as(other, (tx) => tx.insert(table).values({ n: 2 })))
        }
        t.equal((await as(id, (tx) => tx.select().from(table))).length, 1, 'and none wrote into it')
        const plan = await as(id, async (tx) => {
          await tx.execute(sql`set local enable_seqscan = off`)
          return await tx.execute(sql`explain select * from ${table}`)
        })
        t.match(plan.map((row) => row['QUERY PLAN']).join('\n'), /Index Cond: .*org/i)
      })
    }
  })
}

t.test('existing tables are converted in two migrations, as the manual says', async (t) => {
  const head =
    "import { integer, pgTable } from 'drizzle-orm/pg-core'\nimport { tenantForeignKey, tenantTable } from " +
    "'fastify-tenancy/drizzle'\n"
  const tables = (make, reference, options = '') => `${head}
    export const lists = ${make}('lists', { id: integer().primaryKey() })
    export const items = ${make}('items', { id: integer().primaryKey(), listId: integer('list_id')${reference} }${options})`
  const before = tables('pgTable', '.references(() => lists.id)')
  const after = tables(
    'tenantTable',
    '',
    ', { extra: (t) => [tenantForeignKey({ columns: [t.listId], foreignColumns: [lists.id] })] }'
  )
  const [, label] = /^```sql\n(.*?)^```/ms.exec(
    await readFile(new URL('../../../../docs/guide/tenant-tables.md', import.meta.url), 'utf8')
  )
  const url = await server.newDatabase()

  const atOnce = await kitProject(t)
  await query(
    url,
    `${(await atOnce.generate(before)).migrations[0]}; insert into lists values (1); insert into items values (1, 1)`
  )
  t.equal(
    await stateOf(query(url, label + (await atOnce.generate(after)).migrations[1])),
    '42830',
    'in one, the foreign key comes before its target'
  )

  const inTwo = await kitProject(t)
  await inTwo.generate(before)
  await inTwo.generate(tables('tenantTable', '.references(() => lists.id)'))
  const { migrations: [, columns, keys] } = await inTwo.generate(after)
  t.equal(await stateOf(query(url, columns)), '23502', 'old rows need a tenant')
  await query(url, label + columns)
  await query(url, keys)
  t.strictSame(await query(url, 'select * from items'), [{ id: 1, list_id: 1, tenant_id: 'first' }])
})
