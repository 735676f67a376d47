// Counts the rows of a large result, in a process of its own: large-result.ts URL stream|query
import Fastify from 'fastify'
import tenantPostgres from '../../../../plugins/postgres.js'
import tenancy from '../../../../plugins/tenancy.js'

const [url, how] = process.argv.slice(2)
const TEXT = "select id, repeat('x', 200) as body, now() as at from generate_series(1, 500000) as id"
const app = Fastify()
await app.register(tenancy, { centralDomains: ['app.test'] })
await app.register(tenantPostgres, { url })
await app.tenancy.tenants.create({ id: 'A' })
await app.tenancy.run('A', async ({ pg }) => {
  let count = 0
  for await (const { id } of how === 'stream' ? pg.stream(TEXT) : (await pg.query(TEXT)).rows) count = id
  console.log(count)
})
await app.close()
