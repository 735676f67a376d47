import Fastify from 'fastify'
import tenantDatabase from '../../plugins/database.js'
import { postgresStore } from '../../plugins/stores/postgres.js'
import tenancy from '../../plugins/tenancy.js'

// Creates one tenant, and dies as the driver is about to send the first statement that matches.
const [url, migrations, id, isolation, pattern] = process.argv.slice(2)
const debug = (_connection, text, values) => {
  if (new RegExp(pattern, 's').test(`${text} ${values}`)) { process.kill(process.pid, 'SIGKILL') }
}
const seed = async ({ db }) => {
  await db.execute("insert into notes (body) values ('first')")
  await db.execute("insert into notes (body) values ('second')")
}
const app = Fastify()
await app.register(tenancy, { centralDomains: ['app.test'], store: postgresStore({ url }) })
await app.register(tenantDatabase, { url, migrations, seed, options: { debug } })
await app.tenancy.tenants.create({ id, database: { isolation } })
await app.close()
