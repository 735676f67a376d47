import type { FastifyInstance, InjectOptions } from 'fastify'
import { getKernel } from '../core/get-kernel.js'
import { parseTenantId } from '../core/registry/fields.js'
import { noSuchTenant } from '../core/registry/writer.js'
import { option } from '../shared/checks.js'
import type { Tenant, TenantId } from '../shared/tenant.js'
import { Addressing } from './tenant-addresses.js'
import { fullRequest, requestAs } from './requests.js'
import { checkLeaks } from './leak-check.js'
import { RouteTable } from './route-table.js'
import { Throwaways } from './test-tenants.js'
import type { TestKit, TestKitOptions, TestRequest } from './types.js'

/** Waits until the app is ready, so add its routes first. It needs no particular test runner. */
export async function testKit (app: FastifyInstance, options: TestKitOptions = {}): Promise<TestKit> {
  option.keys('The options of testKit()', options, ['credentials'])
  option.optionalFunction('credentials', options.credentials)
  await app.ready()
  const kernel = getKernel(app)
  const routes = new RouteTable(app, kernel.routes)
  const addressing = new Addressing(app, kernel, routes)
  const throwaways = new Throwaways(kernel)

  /** Afresh, because the test may have renamed it. */
  async function load (tenant: Tenant | TenantId): Promise<Tenant> {
    const id = parseTenantId(tenant)
    const found = await kernel.registry.get(id)
    if (found === null) throw noSuchTenant(id)
    return found
  }

  async function prepare (tenant: Tenant | TenantId | null, request: TestRequest): Promise<InjectOptions> {
    return await requestAs(addressing, options, tenant === null ? null : await load(tenant), fullRequest(request))
  }

  const kit: TestKit = {
    createTenant: (input) => throwaways.create(input),
    inject: async (tenant, request) => await app.inject(await prepare(tenant, request)),
    run: (tenant, work) => kernel.runner.run(tenant, work),
    checkLeaks: (checkOptions) => checkLeaks({ app, kit, routes: routes.all, load, prepare }, checkOptions),
    cleanup: () => throwaways.purge(),
    close: () => throwaways.purge().finally(() => app.close())
  }
  return kit
}
