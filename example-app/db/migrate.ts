import type { FastifyInstance } from 'fastify'

const CENTRAL = 'the central database'

/** Booting never migrates tenants. In production, run `fastify-tenancy migrate` as a step of the deployment instead. */
export async function migrate ({ tenancy }: FastifyInstance): Promise<void> {
  // One tenant's failure does not throw, so that the others go on.
  const results = await tenancy.migrations.run()
  const failed = results.filter(({ status }) => status === 'failed')
  if (failed.length > 0) {
    const names = failed.map(({ slug }) => slug ?? CENTRAL).join(', ')
    throw new Error(`Could not migrate ${names}`, { cause: failed[0]?.error })
  }

  for (const { tenantId, slug, status, migrations, reason } of results) {
    if (status === 'changed') console.log(`Migrated ${slug ?? CENTRAL}: ${migrations.join(', ')}`)
    // A tenant that is older than the database plugin has no tables yet.
    if (reason === 'not-provisioned' && tenantId !== null) await tenancy.tenants.provision(tenantId)
  }
}
