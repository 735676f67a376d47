import Fastify from 'fastify'
import { findDatabaseHandle } from '../../../lib/database/handle.js'
import tenantPostgres from '../../../plugins/postgres.js'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import tenancy from '../../../plugins/tenancy.js'

// Makes a spare and creates a tenant, and dies as the driver is about to send the first statement that matches.
const [url, migrations, prefix, isolation, id, pattern] = process.argv.slice(2)
const debug = (_connection, text) => {
  if (new RegExp(pattern, 's').test(text)) process.kill(process.pid, 'SIGKILL')
}
const seed = async ({ pg }) => {
  await pg.query("insert into notes (body) values ('first')")
  await pg.query("insert into notes (body) values ('second')")
}
const app = Fastify()
await app.register(tenancy, { centralDomains: ['app.test'], store: postgresStore({ url }) })
await app.register(tenantPostgres, { url, migrations, prefix, isolation, seed, spares: 1, options: { debug } })
await findDatabaseHandle(app.tenancy).spareKeeper.refill()
await app.tenancy.tenants.create({ id })
await app.close()
