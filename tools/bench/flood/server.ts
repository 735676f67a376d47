import { setImmediate as nextTurn } from 'node:timers/promises'
import Fastify from 'fastify'
import tenancy, { type TenantStore } from 'fastify-tenancy'
import { serve } from '../server-process.js'

export interface Reading {
  heapBytes: number
  storeCalls: number
  mostAtOnce: number
  unknownKept: number
  realLookups: number
}

const counts = { storeCalls: 0, mostAtOnce: 0, realLookups: 0 }
let atOnce = 0

const store: TenantStore = {
  async find ({ by, value }) {
    counts.storeCalls++
    counts.mostAtOnce = Math.max(counts.mostAtOnce, ++atOnce)
    await nextTurn()
    atOnce--
    if (by !== 'slug' || value !== 'real') return null
    counts.realLookups++
    return { id: 'real' }
  }
}

const app = Fastify()
// The flood outlasts the default time to live, and a lookup after expiry would look like one after eviction.
await app.register(tenancy, { centralDomains: ['bench.test'], store, lookupCache: { ttl: 3_600_000 } })
app.get('/', async (request) => request.tenancy.tenant.id)

await serve(app, (): Reading => {
  globalThis.gc?.()
  return { ...counts, heapBytes: process.memoryUsage().heapUsed, unknownKept: app.tenancy.stats().lookups.unknown }
})
