import Fastify from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantCache from 'fastify-tenancy/cache'
import { figure } from '../report.js'

const QUIET_ENTRIES = 1000
const LARGE_VALUES = 17
const LARGE_BYTES = 4_000_000

/** Fills the default memory cache as one tenant, and counts what each tenant has left. */
export async function measureCache (): Promise<void> {
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['bench.test'] })
  await app.register(tenantCache)
  const fill = async (id: string, count: number, value: unknown): Promise<() => Promise<number>> => {
    await app.tenancy.tenants.create({ id })
    const cache = await app.tenancy.run(id, (scope) => scope.cache)
    const keys = Array.from({ length: count }, (_, index) => `k${index}`)
    for (const key of keys) await cache.set(key, value)
    return async () => (await Promise.all(keys.map(async (key) => await cache.has(key)))).filter(Boolean).length
  }
  try {
    const countQuiet = await fill('quiet', QUIET_ENTRIES, 'x'.repeat(100))
    const countNoisy = await fill('noisy', LARGE_VALUES, Buffer.alloc(LARGE_BYTES))
    console.log(
      `\nAfter one tenant cached ${LARGE_VALUES} values of 4 MB, it has ${await countNoisy()} of them. The quiet ` +
        `tenant has ${figure(await countQuiet())} of its ${figure(QUIET_ENTRIES)} entries.`
    )
  } finally {
    await app.close()
  }
}
