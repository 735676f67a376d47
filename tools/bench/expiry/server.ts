import Fastify from 'fastify'
import tenancy from 'fastify-tenancy'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { addHandWrittenHook, keepTickAlive, type WithAccount } from '../http/hook.js'
import { CENTRAL_DOMAIN } from '../http/tenants.js'
import { serve } from '../server-process.js'

/** Totals since the server started. */
export interface Reading {
  answers: number
  processorSeconds: number
  /** The requests that waited for the store. */
  waits: number
}

/** Without the URL of a store, this is the hand-written hook. */
const url = process.argv[2]
let answers = 0

keepTickAlive()
const app = Fastify()
if (url === undefined) {
  addHandWrittenHook(app)
  app.get('/', async (request) => {
    answers++
    return { id: (request as WithAccount).account.id }
  })
} else {
  await app.register(tenancy, { centralDomains: [CENTRAL_DOMAIN], store: postgresStore({ url }) })
  app.get('/', async (request) => {
    answers++
    return { id: request.tenancy.tenant.id }
  })
}

await serve(app, (): Reading => {
  const { user, system } = process.cpuUsage()
  const waits = url === undefined ? 0 : app.tenancy.stats().lookups.misses
  return { answers, processorSeconds: (user + system) / 1e6, waits }
})
