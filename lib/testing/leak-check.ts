import { randomBytes } from 'node:crypto'
import type { FastifyInstance, InjectOptions } from 'fastify'
import type { DeclaredRoute } from '../core/http/routes/route-configs.js'
import { isObject, MAX_DELAY, option } from '../shared/checks.js'
import { TenancyError } from '../shared/errors.js'
import type { Tenant, TenantId } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import { describeCauses } from './leak-causes.js'
import { LeakCheckError } from './leak-error.js'
import { SharedLoaders } from './leak-loaders.js'
import { probe } from './leak-probe.js'
import { buildReport } from './leak-report.js'
import { runTrials } from './leak-runs.js'
import {
  assertSendable,
  buildNotFoundTarget,
  buildRouteTargets,
  formatRouteLabel,
  selectCheckableRoutes,
  toTarget,
  type Target
} from './leak-targets.js'
import { isConclusive } from './leak-trial.js'
import type { LeakCheckOptions, LeakReport, Planted, TestKit, TestRequest } from './types.js'

/** The app under test, and the parts of its test kit that the check uses. */
export interface AppUnderTest {
  readonly app: FastifyInstance
  readonly kit: TestKit
  readonly routes: readonly DeclaredRoute[]
  load (tenant: Tenant | TenantId): Promise<Tenant>
  prepare (tenant: Tenant | null, request: TestRequest): Promise<InjectOptions>
}

/**
 * Has the test plant a random marker in one tenant's data. Then it calls every route as that tenant, as another tenant
 * and as the central site, and fails if anyone but the first sees the marker.
 */
export async function checkLeaks (tested: AppUnderTest, options: LeakCheckOptions): Promise<LeakReport> {
  option.keys('The options of checkLeaks()', options, ['plant', 'tenants', 'skip', 'timeout'])
  option.function('plant', options.plant)
  const timeout = option.integer('timeout', options.timeout ?? 5000, 1, MAX_DELAY)
  const routes = selectCheckableRoutes(tested.routes)
  const skip = parseSkip(routes, options.skip ?? [])
  const [own, other] = await getTenantPair(tested, options.tenants)
  const parties = { own, tenant: other, central: null }
  const marker = `leak${randomBytes(12).toString('hex')}`
  const { kit } = tested
  const planted: unknown = await kit.run(own, (scope) =>
    options.plant({ marker, tenant: own, scope, inject: (request) => kit.inject(own, request) })
  )
  const { params = {}, requests = [] }: Planted = isObject(planted) ? planted : {}
  option.array('requests', requests)

  const routeTargets = routes.map((route) => ({
    route,
    target: skip.has(formatRouteLabel(route)) ? 'it is in skip' : buildRouteTargets(route, params)
  }))
  const targets = [
    ...routeTargets.flatMap(({ target }) => (typeof target === 'string' ? [] : target)),
    ...requests.map(toTarget),
    ...(await listNotFoundTargets(tested, [own, other]))
  ]
  for (const target of targets) assertSendable(target, marker)
  const loaders = new SharedLoaders(() => tested.app.tenancy.current?.id ?? null, own.id, timeout / 4)
  const trials = await runTrials(targets, loaders, async (party, { request }) => {
    const prepared = await tested.prepare(parties[party], request)
    return async () => await probe(tested.app, prepared, marker, timeout)
  })
  const uncalled = routeTargets.flatMap(({ route, target }) =>
    typeof target === 'string' ? [{ route, reason: target }] : []
  )
  const report = buildReport(trials, routes, uncalled, parties)
  if (report.leaks.length > 0 || !isConclusive(trials)) throw new LeakCheckError(report, describeCauses(trials))
  return report
}

/**
 * Returns the target for the not-found handler. There is none if only routes' own identifiers can identify these
 * tenants, since a URL with no route cannot then be requested as either of them.
 */
async function listNotFoundTargets ({ app, prepare }: AppUnderTest, tenants: readonly Tenant[]): Promise<Target[]> {
  const target = buildNotFoundTarget(app)
  if (target === undefined) return []
  try {
    await Promise.all(tenants.map((tenant) => prepare(tenant, target.request)))
    return [target]
  } catch {
    return []
  }
}

function parseSkip (routes: readonly DeclaredRoute[], skip: readonly string[]): Set<string> {
  const labels = routes.map(formatRouteLabel)
  return new Set(option.array('skip', skip).map((given) => {
    const label = String(given).trim().replace(/^(\w+)\s+/, (_, method: string) => `${method.toUpperCase()} `)
    if (labels.includes(label)) return label
    throw new TenancyError(
      'BAD_OPTION',
      `skip has ${quote(given)}, which is no route. ` +
        'Write the method and the URL as it was declared, such as "GET /projects/:id"'
    )
  }))
}

async function getTenantPair (
  { kit, load }: AppUnderTest,
  given: LeakCheckOptions['tenants']
): Promise<[Tenant, Tenant]> {
  if (given === undefined) return [await kit.createTenant(), await kit.createTenant()]
  const pair =
    option.array('tenants', given).length === 2 ? await Promise.all([load(given[0]), load(given[1])]) : undefined
  if (pair === undefined || pair[0].id === pair[1].id) {
    throw new TenancyError('BAD_OPTION', 'tenants must list two different tenants')
  }
  return pair
}
