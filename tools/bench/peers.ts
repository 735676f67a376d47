import type { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { FastifyPluginAsync } from 'fastify'

/** As much of the peers as the benchmarks use. Their own types are there only once they are installed. */
export interface Peers {
  fastifyMultitenant: FastifyPluginAsync<Record<string, unknown>>
  defineConfig (config: object): object
  createTenantManager (config: object): { getDb (tenantId: string): Pick<PostgresJsDatabase, 'select'> }
  createMigrator(
    config: object,
    options: object
  ): { migrateAll(options: { concurrency: number }): Promise<{ succeeded: number }> }
}

export async function loadPeers (): Promise<Peers> {
  return await import(new URL('peers/exports.js', import.meta.url).href).catch((cause: unknown) => {
    throw new Error('The peers are not installed. Use npm run bench, which installs them', { cause })
  })
}
