import { randomBytes } from 'node:crypto'
import type { FastifyInstance, InjectOptions } from 'fastify'
import type { DeclaredRoute } from '../core/http/routes/route-configs.js'
import { isObject, MAX_DELAY, option } from '../shared/checks.js'
import { TenancyError } from '../shared/errors.js'
import type { Tenant, TenantId } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import { ask, type Answer } from './leak-probe.js'
import { LeakCheckError } from './leak-error.js'
import { reportOf } from './leak-report.js'
import {
  appRoutes,
  assertSendable,
  givenTarget,
  labelOf,
  strayTarget,
  targetsFor,
  type Target
} from './leak-targets.js'
import { provesSomething, STRANGERS, type Party, type Trial } from './leak-trial.js'
import type { LeakCheckOptions, LeakReport, Planted, TestKit, TestRequest } from './types.js'

export interface Subject {
  readonly app: FastifyInstance
  readonly kit: TestKit
  readonly routes: readonly DeclaredRoute[]
  load (tenant: Tenant | TenantId): Promise<Tenant>
  prepare (tenant: Tenant | null, request: TestRequest): Promise<InjectOptions>
}

export async function checkLeaks (subject: Subject, options: LeakCheckOptions): Promise<LeakReport> {
  option.keys('The options of checkLeaks()', options, ['plant', 'tenants', 'skip', 'timeout'])
  option.function('plant', options.plant)
  const timeout = option.integer('timeout', options.timeout ?? 5000, 1, MAX_DELAY)
  const routes = appRoutes(subject.routes)
  const skip = skipped(routes, options.skip ?? [])
  const [own, other] = await tenantsOf(subject, options.tenants)
  const parties = { own, tenant: other, central: null }
  const marker = `leak${randomBytes(12).toString('hex')}`
  const { kit } = subject
  const planted: unknown = await kit.run(own, (scope) =>
    options.plant({ marker, tenant: own, scope, inject: (request) => kit.inject(own, request) })
  )
  const { params = {}, requests = [] }: Planted = isObject(planted) ? planted : {}
  option.array('requests', requests)

  const planned = routes.map((route) => ({
    route,
    target: skip.has(labelOf(route)) ? 'it is in skip' : targetsFor(route, params)
  }))
  const targets = [
    ...planned.flatMap(({ target }) => (typeof target === 'string' ? [] : target)),
    ...requests.map(givenTarget),
    ...(await strays(subject, [own, other]))
  ]
  for (const target of targets) assertSendable(target, marker)
  const trials = await tryAll(
    targets,
    async (party, { request }) =>
      await ask(subject.app, await subject.prepare(parties[party], request), marker, timeout)
  )
  const uncalled = planned.flatMap(({ route, target }) => typeof target === 'string' ? [{ route, reason: target }] : [])
  const report = reportOf(trials, routes, uncalled, parties)
  if (report.leaks.length > 0 || !provesSomething(trials)) throw new LeakCheckError(report)
  return report
}

/** None in an app where only the routes' own identifiers can name these tenants. */
async function strays ({ app, prepare }: Subject, tenants: readonly Tenant[]): Promise<Target[]> {
  const target = strayTarget(app)
  return target === undefined
    ? []
    : await Promise.all(tenants.map((tenant) => prepare(tenant, target.request))).then(
      () => [target],
      () => []
    )
}

function skipped (routes: readonly DeclaredRoute[], skip: readonly string[]): Set<string> {
  const labels = routes.map(labelOf)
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

async function tenantsOf ({ kit, load }: Subject, given: LeakCheckOptions['tenants']): Promise<[Tenant, Tenant]> {
  if (given === undefined) return [await kit.createTenant(), await kit.createTenant()]
  const pair =
    option.array('tenants', given).length === 2 ? await Promise.all([load(given[0]), load(given[1])]) : undefined
  if (pair === undefined || pair[0].id === pair[1].id) {
    throw new TenancyError('BAD_OPTION', 'tenants must list two different tenants')
  }
  return pair
}

/**
 * The marker's tenant calls every route first, which fills any cache that keeps what it saw first. Then each stranger
 * calls just after it, for a variable that keeps what it saw last, and just before it at the same time, for one that is
 * set before an await.
 */
async function tryAll (
  targets: readonly Target[],
  send: (party: Party, target: Target) => Promise<Answer>
): Promise<Trial[]> {
  const trials: Trial[] = targets.map((target) => ({ target, own: [], tenant: [], central: [] }))
  const call = async (trial: Trial, party: Party): Promise<unknown> =>
    trial[party].push(await send(party, trial.target))
  for (const trial of trials) await call(trial, 'own')
  for (const trial of trials) {
    // A tenant's path is that tenant's whoever sends it, so the central site has no such request.
    for (const stranger of /:tenant\b/.test(trial.target.request.url) ? ['tenant'] as const : STRANGERS) {
      // Each call to a route that never ends costs the whole timeout.
      if (trial.own[0]?.fault === undefined) {
        await call(trial, 'own')
        await call(trial, stranger)
      }
      await Promise.all([call(trial, stranger), call(trial, 'own')])
    }
  }
  return trials
}
