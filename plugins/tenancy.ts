import type {
  FastifyInstance,
  FastifyPluginAsync,
  FastifyPluginCallback,
  FastifyPluginOptions,
  RegisterOptions,
  RouteOptions
} from 'fastify'
import fp from 'fastify-plugin'
import { kKernel } from '../lib/core/get-kernel.js'
import { createOnRequestHook } from '../lib/core/http/on-request-hook.js'
import { runBootChecks } from '../lib/core/http/routes/boot-checks.js'
import { addFirstCloseHook, assertKnownFastify } from '../lib/core/http/routes/fastify-internals.js'
import { parseRules, type RouteMode, type RouteTenancy } from '../lib/core/http/routes/options.js'
import { getRequestScope, kScope } from '../lib/core/http/routes/request-scope.js'
import {
  assertCookieSecret,
  getGroupRules,
  kGroupRules,
  type RouteConfig
} from '../lib/core/http/routes/route-configs.js'
import { SharedUrls } from '../lib/core/http/routes/shared-urls.js'
import { Kernel } from '../lib/core/kernel.js'
import { ScopeState } from '../lib/core/scope/state.js'
import type { Scope } from '../lib/core/scope/types.js'
import { parseSettings, type TenancyOptions } from '../lib/core/settings.js'
import { createTenancy, type Tenancy } from '../lib/core/tenancy.js'
import { TenancyError } from '../lib/shared/errors.js'
import { assertKnownNode } from '../lib/shared/node-internals.js'
import { CORE_PLUGIN, pluginMeta } from '../lib/shared/plugin-meta.js'
import type { Tenant } from '../lib/shared/tenant.js'
import { memoryStore } from '../lib/stores/memory/memory-store.js'

export { errors, TenancyError, type TenancyErrorCode } from '../lib/shared/errors.js'
export { requireSameTenant, requireType, tenantGuard, type Guard } from '../lib/core/http/guards/guards.js'
export {
  byCookie,
  byDomain,
  byHeader,
  byOrigin,
  byPath,
  byQuery,
  bySubdomain
} from '../lib/core/http/identify/identifiers.js'
export type {
  BuiltInIdentifier,
  CookieKeyOptions,
  Identifier,
  IdentifierFunction,
  KeyOptions
} from '../lib/core/http/identify/identifiers.js'
export type { LinkOptions, RouteParams } from '../lib/core/http/links/types.js'
export type { TenancyChannels } from '../lib/core/monitoring/messages.js'
export type { Health } from '../lib/core/monitoring/health-probe.js'
export type { Readiness, ReadinessOptions } from '../lib/core/monitoring/readiness.js'
export type { FailureHook, RouteMode, RouteTenancy } from '../lib/core/http/routes/options.js'
export { EachError, type EachOptions, type EachResult, type SerializedScope } from '../lib/core/runner.js'
export type { CentralScope, Tenancy, TenancyStats } from '../lib/core/tenancy.js'
export type {
  CentralResources,
  ExportEntry,
  ImportEntries,
  ImportEntry,
  ProvisionAttempt,
  Provisioner,
  ResourceDefinition,
  ResourceOwner,
  Scope,
  TenantResources
} from '../lib/core/scope/types.js'
export type { TenancyOptions } from '../lib/core/settings.js'
export { memoryStore } from '../lib/stores/memory/memory-store.js'
export type {
  BatchingStore,
  FoundTenant,
  StoreContext,
  StorePage,
  StoreWatcher,
  TenantRecord,
  TenantStore
} from '../lib/core/registry/store.js'
export type { TenancyEvents, TenantEvent } from '../lib/core/registry/events.js'
export type { LookupCacheOptions } from '../lib/core/registry/lookups.js'
export type { MaintenanceOptions } from '../lib/core/registry/maintenance.js'
export type {
  CreateTenantInput,
  ListOptions,
  ProvisionInput,
  TenantPatch,
  TenantRegistry
} from '../lib/core/registry/registry-types.js'
export type { TenancyTypes, Tenant, TenantData, TenantId, TenantKey, TenantStatus } from '../lib/shared/tenant.js'

/** Options other than these and `prefix` go to the plugin. */
export type RouteGroupOptions = RegisterOptions & Omit<RouteTenancy, 'mode' | 'name' | 'allowStatuses'>

/**
 * Registers a plugin in a context of its own, and sets the mode of every route that it declares. As with `register`,
 * the plugin may be the default export of an `import()`.
 */
export type RouteGroup = <Options extends FastifyPluginOptions = Record<never, never>> (
  plugin: FastifyPluginCallback<Options> | Promise<{ default: FastifyPluginCallback<Options> }>,
  options?: NoInfer<Options> & RouteGroupOptions
) => ReturnType<FastifyInstance['register']>

declare module 'fastify' {
  interface FastifyInstance {
    readonly tenancy: Tenancy
    tenantRoutes: RouteGroup
    centralRoutes: RouteGroup
    universalRoutes: RouteGroup
  }

  interface FastifyRequest {
    readonly tenant: Tenant | null
    readonly tenancy: Scope
  }

  interface FastifyContextConfig {
    tenancy?: RouteMode | RouteTenancy
  }
}

/** Fastify's own `register` ends the process if the module has no plugin. */
async function importPlugin (caller: string, importing: Promise<unknown>): Promise<unknown> {
  const module = await importing
  // A CommonJS file that was compiled from an ES module has its plugin one level deeper.
  const exported: unknown = Object(module).default
  const plugin = [exported, Object(exported).default, module].find((each) => typeof each === 'function')
  if (plugin !== undefined) return plugin
  throw new TenancyError('BAD_OPTION', `The module given to ${caller} must export a Fastify plugin as its default`)
}

function createRouteGroup (mode: Exclude<RouteMode, false>): RouteGroup {
  return function (this: FastifyInstance, plugin, options) {
    const { identify, onResolveFailure, prefix, ...rest }: RouteGroupOptions = options ?? {}
    const rules = parseRules(`the options of ${mode}Routes()`, { mode, identify, onResolveFailure })
    const importing = plugin instanceof Promise ? importPlugin(`${mode}Routes()`, plugin) : undefined
    // The import may fail before the group's turn to load. The boot then reports the error.
    importing?.catch(() => {})
    // The prefix goes on a wrapper, because Fastify ignores it on a plugin made with fastify-plugin.
    return this.register(async function routeGroup (group) {
      group.decorate(kGroupRules, { ...getGroupRules(group), ...rules })
      await group.register((importing === undefined ? plugin : await importing) as FastifyPluginCallback, rest)
    }, { prefix })
  }
}

function findUnusedConstraintName (app: FastifyInstance): string {
  let name = 'tenancy'
  while (app.hasConstraintStrategy(name)) name += '_'
  return name
}

/** Checks each route's tenancy options as it is declared, and records the route for links and for the test kit. */
function trackRoutes (app: FastifyInstance, { routes, names }: Kernel, sharedUrls: SharedUrls): void {
  const unchecked: Array<[FastifyInstance, RouteOptions, RouteConfig]> = []
  for (const method of app.supportedMethods) routes.earlyTrees.set(method, app.printRoutes({ method }))
  // `onRoute` misses the routes that were declared before this plugin. By default they are tenant routes.
  if (routes.earlyTrees.get('GET')?.includes('GET') === true) routes.hostModes.add('tenant')

  app.addHook('onRoute', function (route) {
    const { url } = route
    const routeConfig = routes.build(this, url, route.config?.tenancy)
    const ignoresParam = routeConfig.mode === 'tenant' && routeConfig.pathPrefix === undefined && /:tenant\b/.test(url)
    if (ignoresParam && route.method !== 'HEAD') {
      app.log.warn(
        { url },
        'this route has a :tenant parameter, which is ignored because its identifiers lack byPath()'
      )
    }
    names.add(routeConfig)
    unchecked.push([this, route, routeConfig])
    const isConstrained = Object.keys(route.constraints ?? {}).length > 0
    for (const method of [route.method].flat()) {
      routes.declared.push({ method, routerUrl: url, routeConfig, isConstrained })
    }
    sharedUrls.declare(this, route, routeConfig.mode)
  })

  app.addHook('onReady', async () => {
    assertKnownFastify(app)
    for (const [instance, route, routeConfig] of unchecked.splice(0)) {
      assertCookieSecret(instance, routeConfig)
      runBootChecks(instance, route)
    }
  })
}

async function fastifyTenancy (app: FastifyInstance, options: TenancyOptions): Promise<void> {
  if (app.hasDecorator(kKernel)) {
    throw new TenancyError('BAD_OPTION', 'fastify-tenancy is already registered here. Register it once')
  }
  assertKnownNode()
  const kernel = new Kernel(app, parseSettings(options, memoryStore))
  const { scopes, settings } = kernel
  await kernel.open()
  addFirstCloseHook(app, async () => await kernel.beginClose())
  app.addHook('onClose', async () => await kernel.close())

  app.decorate(kKernel, kernel)
  app.decorate('tenancy', createTenancy(kernel))
  for (const mode of ['tenant', 'central', 'universal'] as const) app.decorate(`${mode}Routes`, createRouteGroup(mode))

  app.decorateRequest(kScope, null)
  app.decorateRequest('tenant', { getter () { return getRequestScope(this)?.tenant ?? null } })
  app.decorateRequest('tenancy', {
    getter () { return scopes.toScope(getRequestScope(this) ?? new ScopeState(null, null, undefined)) }
  })

  const sharedUrls = new SharedUrls(settings.central, findUnusedConstraintName(app))
  app.addConstraintStrategy(sharedUrls.strategy)
  trackRoutes(app, kernel, sharedUrls)
  app.addHook('onRequest', createOnRequestHook(kernel, sharedUrls))
}

/** Ties each request to its tenant. Register it before the plugins and hooks that need the tenant. */
const tenancy: FastifyPluginAsync<TenancyOptions> = fp(fastifyTenancy, pluginMeta(CORE_PLUGIN))

export default tenancy
