import t from 'tap'
import { databaseApp } from '../../helpers/database.js'
import { query, testPostgres } from '../../helpers/postgres.js'

const server = await testPostgres(t)

t.test('a run over many schemas restores the default grants of each one that has lost them', async (t) => {
  const url = await server.newDatabase()
  const { tenancy, tenants, folder } = await databaseApp(t, url, { files: { '0000_notes': 'create table notes ()' } })
  const ids = Array.from({ length: 50 }, (_, n) => `t${10 + n}`)
  for (const id of ids) await tenants.create({ id })
  const role = `tenancy_schema_${server.user}`
  for (const id of [ids[0], ids.at(-1)]) {
    const { schema } = await tenancy.placement(id)
    await query(url, `alter default privileges in schema ${schema} revoke all on tables from ${role}`)
  }
  await folder.add('0001_tags', 'create table tags ()')
  await tenancy.migrations.run()
  const readable = `select count(*)::int from pg_class
    where relname = 'tags' and has_table_privilege('${role}', oid, 'SELECT')`
  t.strictSame(await query(url, readable), [{ count: ids.length }])
})
