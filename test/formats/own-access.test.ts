import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { kindsOf, listOwnRoles, roleOf, summarise } from '../database/own-access.js'
import { databaseApp, valuesOf } from '../helpers/database.js'
import { inDatabase } from '../helpers/hosted.js'
import { dedicatedPostgres, query } from '../helpers/postgres.js'
import { ROOT } from '../runner/suites.js'
import { CREATE_DATABASE, OWN_ACCESS_FILES } from './own-access-files.js'

t.test('a role, a lifted policy and a companion index of version 1 are used as they are', async (t) => {
  // The fixture has roles, which belong to the whole server.
  const server = await dedicatedPostgres(t)
  const url = inDatabase(server.url, 'recorded')
  await query(server.url, CREATE_DATABASE)
  await query(url, await readFile(join(ROOT, 'test/formats/own-access-fixtures/1.sql'), 'utf8'))
  const [role] = await listOwnRoles(url)

  const options = { files: OWN_ACCESS_FILES, prefix: 'tenant_', core: { store: postgresStore({ url }) } }
  const { app, tenancy, tenants } = await databaseApp(t, url, options)
  t.equal(await tenancy.run('a', async ({ db }) => await roleOf(db)), role)
  t.strictSame(await tenancy.run('a', async ({ db }) => await valuesOf(db, 'select id from people')), [1])
  t.strictSame(await kindsOf(tenancy), [])
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'current', '']])
  await tenants.delete('a')
  await tenants.purge('a')
  t.strictSame(await listOwnRoles(url), [])
  await app.close()
})
