import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { project } from './project.js'

const server = await testPostgres(t)

const FILES = {
  'app.js': `
    import tenancy from 'fastify-tenancy'
    import tenantPostgres from 'fastify-tenancy/postgres'
    import { postgresStore } from 'fastify-tenancy/stores/postgres'
    export default async function (app) {
      const url = process.env.DATABASE_URL
      await app.register(tenancy, { centralDomains: ['example.com'], store: postgresStore({ url }) })
      app.tenancy.addResource('replicate', { view: () => 'own' })
      await app.register(tenantPostgres, {
        url,
        servers: (name) => name === 'eu' ? { url: process.env.EU_URL } : undefined,
        sharedMigrations: 'shared',
        sharedTables: { replicate: ['plans'] },
        replicationInterval: 0
      })
    }`,
  'shared/0000_plans.sql': 'create table plans (name text primary key)'
}

t.test('replicate plans, copies, and fails for a row that it has to keep', async (t) => {
  const env = { DATABASE_URL: await server.newDatabase(), EU_URL: await server.newDatabase() }
  const { cli, json } = await project(t, FILES, { env })
  hasFields(t, await cli('create', 'acme', '--server', 'EU'), { code: 0 })
  await query(env.DATABASE_URL, "insert into plans values ('pro')")
  hasFields(t, await cli('replicate', '--dry-run'), { code: 0, stdout: /eu +planned +1 +0 +0 +0/ })
  const { code, value } = await json('replicate')
  t.strictSame([code, value], [
    0, [{ server: 'eu', database: null, status: 'changed', inserted: 1, updated: 0, deleted: 0, kept: 0 }]
  ])
  await query(env.EU_URL, "create table orders (plan text references plans); insert into orders values ('pro')")
  await query(env.DATABASE_URL, 'delete from plans')
  hasFields(t, await cli('replicate'), { code: 1, stdout: /eu: The central database no longer has .*\(pro\)/ })
})
