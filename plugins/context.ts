import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import type { ContextChange, ContextName } from '../lib/core/scope/contexts.js'
import { ScopeState } from '../lib/core/scope/state.js'
import type { Scope } from '../lib/core/scope/types.js'
import { addGetter } from '../lib/core/tenancy.js'
import { getContextSet } from '../lib/features/context/context-set.js'
import { Contexts } from '../lib/features/context/contexts.js'
import { Declarations } from '../lib/features/context/declarations.js'
import type { ContextKeys, ContextValues, TenantContextOptions } from '../lib/features/context/types.js'
import { contextsByApp } from '../lib/features/context/use-context.js'
import type { Awaitable } from '../lib/shared/awaitable.js'
import { option, REGISTER_OPTIONS } from '../lib/shared/checks.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export { ContextError } from '../lib/features/context/errors.js'
export type {
  ContextCheckInput, ContextDefinition, ContextKeys, ContextRule, ContextRules, ContextValues, TenantContextOptions
} from '../lib/features/context/types.js'
export type { ContextChange, TenantContexts } from '../lib/core/scope/contexts.js'
export { useContext } from '../lib/features/context/use-context.js'

declare module './tenancy.js' {
  interface Scope {
    /** The current values. Inside a `withContext` callback that began in this scope, they are that callback's. */
    readonly context: ContextValues
    /**
     * Resolves and checks the keys, and runs one callback with their values. Replacing a context clears those that
     * depend on it.
     */
    withContext<T> (keys: ContextKeys, work: (scope: Scope) => Awaitable<T>): Promise<T>
    /** Runs one callback with every context cleared. */
    withoutContext<T> (work: (scope: Scope) => Awaitable<T>): Promise<T>
  }

  interface Tenancy {
    /** As `on('contextChanged')`, for one context. Returns a function that removes the listener. */
    onContext<Name extends ContextName> (name: Name, listener: (change: ContextChange<Name>) => unknown): () => void
  }
}

async function fastifyTenantContext (app: FastifyInstance, options: TenantContextOptions): Promise<void> {
  const kernel = getKernel(app)
  const { scopes, events, hooks } = kernel
  option.keys('The options object of the context plugin', options, ['contexts', ...REGISTER_OPTIONS])
  const declarations = new Declarations(options.contexts)
  const contexts = new Contexts(declarations, scopes, events)

  /** Finds the scope whose contexts apply. `own` is undefined for `app.tenancy`, which follows the current scope. */
  function findState (own?: ScopeState): ScopeState {
    if (own === undefined) return scopes.current() ?? new ScopeState(null, null, undefined)
    // A resource's scope has no request, so use its caller's scope: a context's `check` must see the request.
    return own.isResourceScope ? scopes.findCaller(own) ?? own : scopes.effectiveScope(own)
  }
  const getValues = (own?: ScopeState): ContextValues => (getContextSet(findState(own)) ?? contexts.none).values
  function withContext (own?: ScopeState): Scope['withContext'] {
    return async (keys, work) => await contexts.runWithKeys(findState(own), keys, work)
  }
  function withoutContext (own?: ScopeState): Scope['withoutContext'] {
    return async (work) => await contexts.enter(findState(own), contexts.none, work)
  }
  // An app may destructure `context` from `app.tenancy` at boot. It gets these getters, which follow the current scope.
  const following = Object.defineProperties({}, Object.fromEntries(
    declarations.all.map(({ name }) => [name, { enumerable: true, get: () => getValues()[name as ContextName] }])
  ))

  addGetter(app.tenancy, 'context', () => scopes.current() === undefined ? following as ContextValues : getValues())
  addGetter(app.tenancy, 'withContext', () => withContext())
  addGetter(app.tenancy, 'withoutContext', () => withoutContext())
  addGetter(app.tenancy, 'onContext', () => (name, listener) => {
    declarations.requireIndex(name, 'onContext()')
    option.function('The listener', listener)
    return events.on('contextChanged', (change) =>
      change.name === name ? listener(change as ContextChange<typeof name>) : undefined
    )
  })
  scopes.define('context', getValues)
  scopes.define('withContext', withContext)
  scopes.define('withoutContext', withoutContext)
  scopes.hasContexts = true
  hooks.add('restoreContexts', async (state, serialized, job) => await contexts.restore(state, serialized, job))
  contextsByApp.set(kernel, contexts)

  app.addHook('onReady', async () => {
    const required = hooks.all('requiredContexts').flatMap((list) => list())
    for (const { name, requiredBy } of required) declarations.requireIndex(name, requiredBy)
  })
}

/** Declares the levels inside a tenant, such as a team and a project, which routes then ask for with `useContext`. */
const tenantContext: FastifyPluginAsync<TenantContextOptions> = fp(
  fastifyTenantContext,
  pluginMeta('fastify-tenancy/context')
)

export default tenantContext
