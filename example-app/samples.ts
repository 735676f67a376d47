import type { FastifyInstance } from 'fastify'
import { errors, type CreateTenantInput, type Tenant } from 'fastify-tenancy'

// Browsers send every name under .localhost to this machine, so it can stand in for a customer's own domain.
const SAMPLES: ReadonlyArray<CreateTenantInput & { id: string }> = [
  { id: 'acme', data: { name: 'Acme', plan: 'pro' }, database: { isolation: 'database' } },
  { id: 'globex', domains: ['portal.globex-corp.localhost'], data: { name: 'Globex', plan: 'free' }, database: { isolation: 'schema' } },
  { id: 'initech', data: { name: 'Initech', plan: 'free' }, database: { isolation: 'row' } }
]

/** Creates the sample tenants once, and resolves to those that are active. */
export async function createSamples ({ tenancy: { tenants } }: FastifyInstance): Promise<Tenant[]> {
  // A crash can leave a sample or a signup half made. It holds its slug, and is not served until it is finished.
  for await (const { id } of tenants.all({ status: 'provisioning' })) await tenants.provision(id)

  const active: Tenant[] = []
  for (const input of SAMPLES) {
    // An id stays taken after a rename, a deletion and even a purge, so a conflict means that there is nothing to do.
    await tenants.create(input).catch((error: unknown) => {
      if (!(error instanceof errors.FST_TENANCY_CONFLICT)) throw error
    })
    const tenant = await tenants.get(input.id)
    if (tenant?.status === 'active') active.push(tenant)
  }
  return active
}
