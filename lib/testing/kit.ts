import type { FastifyInstance, InjectOptions } from 'fastify'
import { getKernel } from '../core/get-kernel.js'
import { parseTenantId } from '../core/registry/fields.js'
import { noSuchTenant } from '../core/registry/writer.js'
import { option } from '../shared/checks.js'
import type { Tenant, TenantId } from '../shared/tenant.js'
import { checkLeaks } from './leak-check.js'
import { buildInjectOptions, normalizeRequest } from './requests.js'
import { RouteTable } from './route-table.js'
import { TenantAddresses } from './tenant-addresses.js'
import { TestTenants } from './test-tenants.js'
import type { TestKit, TestKitOptions, TestRequest } from './types.js'
import { waitForJobs } from './wait-for-jobs.js'

/**
 * Creates helpers for testing an app as its tenants. It waits until the app is ready, so add the routes first. It works
 * with any test runner.
 */
export async function testKit (app: FastifyInstance, options: TestKitOptions = {}): Promise<TestKit> {
  option.keys('The options of testKit()', options, ['credentials'])
  option.optionalFunction('credentials', options.credentials)
  await app.ready()
  const kernel = getKernel(app)
  const routes = new RouteTable(app, kernel.routes)
  const addresses = new TenantAddresses(app, kernel, routes)
  const testTenants = new TestTenants(kernel)

  /** Reads the tenant again, because the test may have changed its slug or its domains. */
  async function load (tenant: Tenant | TenantId): Promise<Tenant> {
    const id = parseTenantId(tenant)
    const found = await kernel.registry.get(id)
    if (found === null) throw noSuchTenant(id)
    return found
  }

  async function prepare (tenant: Tenant | TenantId | null, request: TestRequest): Promise<InjectOptions> {
    const current = tenant === null ? null : await load(tenant)
    return await buildInjectOptions(addresses, options, current, normalizeRequest(request))
  }

  const kit: TestKit = {
    createTenant: (input) => testTenants.create(input),
    inject: async (tenant, request) => await app.inject(await prepare(tenant, request)),
    run: (tenant, work) => app.tenancy.run(tenant, work),
    waitForJobs: async (tenant, waitOptions) => await waitForJobs(app.tenancy, tenant, waitOptions),
    checkLeaks: (checkOptions) => checkLeaks({ app, kit, routes: routes.all, load, prepare }, checkOptions),
    cleanup: () => testTenants.purge(),
    close: () => testTenants.purge().finally(() => app.close())
  }
  return kit
}
