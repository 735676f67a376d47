// The migrations that drizzle-kit 1.0 generates from tenant tables, and the upgrade of a project from 0.45.
import { execFile } from 'node:child_process'
import { cp, readdir, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { MODES } from '../../helpers/database.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { drizzleProject, readSamples } from './drizzle-project.js'

const server = await testPostgres(t)

const buildSchema = (casing, moreColumns = '') => `
  import { bigint, index, integer, serial, text, uuid } from 'drizzle-orm/pg-core'
  import { tenantForeignKey, tenantPrimaryKey, tenantTable, tenantUnique } from 'fastify-tenancy/drizzle'

  const table = (name, columns, options) =>
    tenantTable(name, columns, { ...options, casing: ${JSON.stringify(casing)} })
  export const users = table('users', {
    id: serial().primaryKey(), rawHTMLName: text(), visits: integer() ${moreColumns}
  }, {
    extra: (t) => [tenantUnique(t.rawHTMLName)]
  })
  export const tasks = table('tasks', { ownerId: integer('owner_id'), teamId: integer(), projectId: uuid() }, {
    contexts: { team: 'teamId', project: { column: 'projectId', required: true } },
    extra: (t) => [
      index().on(t.tenantId, t.ownerId),
      tenantForeignKey({ columns: [t.ownerId], foreignColumns: [users.id], onDelete: 'set null' })
    ]
  })
  export const labels = table('labels', { labelName: text().notNull() }, {
    sharing: true, sharedWrites: true, extra: (t) => [tenantPrimaryKey(t.labelName)]
  })
  export const invoices = table('invoices', { orgId: bigint({ mode: 'number' }) }, { column: 'orgId', sharing: true })`

const DESCRIBE = `
  select format('%s %s %s %s %s %s', tablename, policyname, permissive, cmd, qual, with_check) as text from pg_policies
    where schemaname = 'public'
  union all select format('%s %s', conname, pg_get_constraintdef(oid)) from pg_constraint
    where connamespace = 'public'::regnamespace
  union all select indexdef from pg_indexes where schemaname = 'public'
  union all select format('%s %s', relname, relrowsecurity) from pg_class where relnamespace = 'public'::regnamespace
  union all select format('%s %s %s %s %s', table_name, column_name, data_type, is_nullable, column_default)
    from information_schema.columns where table_schema = 'public'
  order by 1`

const describeTables = async (url) => (await query(url, DESCRIBE)).map(({ text }) => text)

async function addTenants ({ tenants }, first) {
  for (const [index, isolation] of MODES.entries()) {
    await tenants.create({ id: String(first + index), database: { isolation } })
  }
}

const [old, current] = await Promise.all([drizzleProject(t, '0.45'), drizzleProject(t, '1.0')])
await old.write({ 'schema.js': buildSchema(undefined) })
await current.write({ 'schema.js': buildSchema('snake_case') })
await Promise.all([old.generate('--casing=snake_case', '--name=init'), current.generate()])

const oldUrl = await server.newDatabase()
await query(oldUrl, (await old.readMigrations())[0])
const expected = await describeTables(oldUrl)

t.test("drizzle-kit 1.0's migrations apply in every mode, and make the same tables as those of 0.x", async (t) => {
  const url = await server.newDatabase()
  const { app } = await current.buildApp(t, url, { migrations: current.migrations })
  await addTenants(app.tenancy, 1)
  t.strictSame(await app.tenancy.doctor(), [])
  t.ok(expected.length > 40)
  t.strictSame(await describeTables(url), expected)
})

t.test('a folder that drizzle-kit up has converted', async (t) => {
  const url = await server.newDatabase()
  const addVisit = '-- tenancy:per-tenant\nupdate users set visits = visits + 1'
  await old.generate('--casing=snake_case', '--custom', '--name=count_visit')
  await old.write({
    'migrations/0001_count_visit.sql': addVisit,
    'migrations/0001_count_visit.down.sql': addVisit.replace('+', '-'),
    'migrations/0002_unlisted.sql': addVisit
  })
  const { app: { tenancy: before } } = await old.buildApp(t, url, { migrations: old.migrations })
  await addTenants(before, 1)
  for (const id of ['1', '2', '3']) {
    await before.run(id, ({ db }) => db.execute('insert into users (visits) values (0)'))
  }

  const { migrations } = current
  await rm(migrations, { recursive: true })
  await cp(old.migrations, migrations, { recursive: true })
  const [preparation] = (await readSamples('sh'))[0].split('npx drizzle-kit up')
  await promisify(execFile)('sh', ['-ec', preparation], { cwd: current.folder })
  await current.kit('up', '--dialect=postgresql', '--out=migrations')
  const { app: { tenancy } } = await current.buildApp(t, url, { migrations })

  t.test('keeps the names in the ledger, which the old release still accepts', async (t) => {
    t.equal((await readdir(migrations)).filter((name) => /^\d{14}_/.test(name)).length, 2)
    await addTenants(tenancy, 4)
    for (const each of [tenancy, before]) {
      const states = (await each.migrations.status()).map(({ pending, missing, edited }) => [pending, missing, edited])
      t.strictSame(states.flat(2), [])
      t.ok(states.length >= 6)
    }
  })

  t.test('runs only the new migrations, after the old ones', async (t) => {
    await current.write({ 'schema.js': buildSchema('snake_case', ', note: text()') })
    await current.generate()
    await current.write({
      'migrations/29990101_fill.js': "export const up = ({ db }) => db.execute(\"update users set note = 'filled'\")"
    })
    t.strictSame((await tenancy.migrations.run()).filter(({ status }) => status === 'failed'), [])
    for (const id of ['1', '2', '3']) {
      const rows = await tenancy.run(id, ({ db }) => db.execute('select visits, note from users', 'arrays'))
      t.strictSame(rows, [[0, 'filled']])
    }
    t.strictSame((await describeTables(url)).filter((text) => !text.startsWith('users note ')), expected)
    await addTenants(tenancy, 7)
    t.strictSame(await tenancy.doctor(), [])
  })

  t.test('runs nothing without the journal, and says how to get it back', async (t) => {
    for (const name of ['0001_count_visit.down.sql', '0002_unlisted.sql']) await rm(join(migrations, name))
    await rename(join(migrations, '_journal.json'), join(current.folder, '_journal.json'))
    const results = await tenancy.migrations.run()
    t.ok(results.length >= 9)
    for (const { status, error } of results) {
      t.equal(status, 'failed')
      t.match(error.message, /"0000_init" seems to have been renamed .* save it as _journal\.json/)
    }
  })
})
