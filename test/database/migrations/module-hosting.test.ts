import t from 'tap'
import { hasFields } from '../../helpers/fields.js'
import { ordinaryOwner } from '../../helpers/hosted.js'
import { pgbouncer, testPgBouncer } from '../../helpers/pgbouncer.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { tenantTableSql } from './folders.js'
import { explain, failureOf, knexModule, moduleApp, raw } from './module-apps.js'

const server = await testPostgres(t)
const NOTES = { '1_notes.js': knexModule(raw(tenantTableSql('notes', 'n int'))) }
const NO_TRANSACTION = 'exports.config = { transaction: false }'

t.test('an extension that the owner may not install is installed through adminUrl', async (t) => {
  const { url, asSuperuser } = await ordinaryOwner(server, 'plain')
  const files = { '1_a.js': knexModule(raw('create extension pgstattuple; create table notes ()')) }
  const without = await moduleApp(t, url, files)
  t.match(await failureOf(without.add('a', 'schema')), /permission denied to create extension/)
  const app = await moduleApp(t, url, files, { adminUrl: asSuperuser })
  await Promise.all(['b', 'c'].map((id) => app.add(id, 'schema')))
  const installed = await query(url, "select extname from pg_extension where extnamespace = 'public'::regnamespace")
  t.strictSame(installed, [{ extname: 'pgstattuple' }])
})

t.test('behind a pooler, only a module without a transaction needs adminUrl', { skip: pgbouncer.skip }, async (t) => {
  const direct = await server.newDatabase()
  const url = await testPgBouncer(t, direct, 2)
  const index = { '2_index.js': knexModule(raw('create index concurrently on notes (n)'), '', NO_TRANSACTION) }
  const without = await moduleApp(t, url, NOTES, { pooler: 'transaction' })
  await without.add('a', 'schema')
  await without.write(index)
  t.match(explain((await without.migrations.run())[0].error), /Set adminUrl/)
  const app = await moduleApp(t, url, { ...NOTES, ...index }, { pooler: 'transaction', adminUrl: direct })
  await app.add('b', 'row')
  t.strictSame(await app.values('b', "select indexname from pg_indexes where tablename = 'notes'"), ['notes_n_idx'])
})

t.test('a module cannot copy another tenant\'s rows, or change a table in public that its tenant lacks', async (t) => {
  const app = await moduleApp(t, await server.newDatabase(), NOTES)
  for (const id of ['a', 'b']) await app.add(id, 'schema')
  await app.values('b', 'insert into notes (n) values (7)')
  await query(app.url, 'create table public.bills as select 1 as n')
  const { schema } = await app.tenancy.placement('b')
  for (const rest of ['', NO_TRANSACTION]) {
    for (const [body, expected] of [
      [`await knex('notes').insert(await knex('${schema}.notes').select('n'))`, /another tenant's/],
      ["await knex.schema.dropTable('bills')", /"bills" does not exist/],
      ["await knex.raw('select set_config(?, ?, false)', ['search_path', 'other'])", /must start with public/]
    ]) {
      await app.write({ '2_bad.js': knexModule(body, '', rest) })
      t.match(explain((await app.migrations.run({ tenants: ['a'] }))[0].error), expected)
    }
  }
  t.strictSame(await app.values('a', 'select n from notes'), [])
  t.strictSame(await query(app.url, 'select n from public.bills'), [{ n: 1 }])
})

t.test('check drops the roles that a module creates, and doctor keeps a module from other databases', async (t) => {
  const role = server.uniqueName('reader')
  const files = { ...NOTES, '2_role.js': knexModule(raw(`create role ${role}`)) }
  const app = await moduleApp(t, await server.newDatabase(), files)
  hasFields(t, await app.migrations.check({ isolation: ['schema'] }), { ok: true })
  t.strictSame(await query(app.url, 'select from pg_roles where rolname = $1', [role]), [])
  globalThis.timesPastDblink = 0
  await app.write({ '3_far.js': knexModule(`${raw("select 'dblink'")} globalThis.timesPastDblink++`) })
  await app.add('a', 'schema')
  t.strictSame(await app.tenancy.doctor(), [])
  t.equal(globalThis.timesPastDblink, 1)
})
