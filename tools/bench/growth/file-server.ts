import Fastify from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantStorage from 'fastify-tenancy/storage'
import { serve } from '../server-process.js'

const SAMPLE_EVERY_MS = 2

const app = Fastify()
await app.register(tenancy, { centralDomains: ['bench.test'] })
await app.register(tenantStorage, { root: process.argv[2] })
await app.tenancy.tenants.create({ slug: 'acme' })

app.addContentTypeParser('application/octet-stream', (_request, _body, done) => done(null))
app.put('/file', async (request) => {
  await request.tenancy.storage.put('large.bin', request.raw)
  return 'stored'
})
app.get('/file', async (request) => await request.tenancy.storage.stream('large.bin'))

// Sampled, because the system's own peak would include that of loading the TypeScript.
let peak = 0
setInterval(() => { peak = Math.max(peak, process.memoryUsage.rss()) }, SAMPLE_EVERY_MS)
globalThis.gc?.()

await serve(app, () => {
  const reading = { rss: process.memoryUsage.rss(), peak }
  peak = 0
  return reading
})
