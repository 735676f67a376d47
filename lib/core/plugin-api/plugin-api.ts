import type { FastifyInstance } from 'fastify'
import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { withDeadline } from '../../shared/time.js'
import { getKernel } from '../get-kernel.js'
import { noTenant } from '../scope/state.js'
import { UNTRACKED, type StorageTracker } from '../scope/storage-tracking.js'
import { TenantHandle } from '../scope/tenant-handles.js'
import type { Scope } from '../scope/types.js'
import { defineMember } from '../tenancy.js'
import { requireState } from './scopes.js'
import type { PluginApi } from './types.js'

/** After this long a pending readiness check is given up, so that one lost reply does not stop all later checks. */
const MAX_CHECK_MS = 10_000

function checkName (call: string, name: unknown): void {
  // A member named `then` would make its object look like a promise.
  if (typeof name === 'string' && /^[A-Za-z]\w{0,63}$/.test(name) && name !== 'then') return
  throw option.error(`The name given to ${call}`, 'a word such as "search"', name)
}

/**
 * Gives a plugin its access to the core. Throws `BAD_OPTION` unless fastify-tenancy is registered before the plugin.
 */
export function getPluginApi (app: FastifyInstance): PluginApi {
  const { namespace, scopes, routes, links, stats, readiness, shutdown, dataReplacement, hooks } = getKernel(app)
  return {
    namespace,

    routes: {
      config: (rules) => routes.markAsPluginRoute(rules),
      locate: (scope) => links.locate(requireState(scope)),
      identifiesWithoutHost: () => routes.identifiesWithoutHost
    },

    addMember (name, value) {
      checkName('addMember()', name)
      defineMember(app.tenancy, name, { value, writable: true, configurable: true })
    },

    addStats (name, read) {
      checkName('addStats()', name)
      option.function('The second argument of addStats()', read)
      stats.add(name, read)
    },

    addReadinessCheck (name, check) {
      const key = option.text('The name given to addReadinessCheck()', name, 200)
      option.function('The second argument of addReadinessCheck()', check)
      const late = (): Error => new Error(`The check did not end in ${MAX_CHECK_MS} ms`)
      const run = async (): Promise<unknown> => await withDeadline(check(), MAX_CHECK_MS, late)
      readiness.add('checks', key, () => ({ response: run(), isBusy: () => false }), { probe: key })
    },

    onClose (close) {
      option.function('The argument of onClose()', close)
      shutdown.add(close)
    },

    onDataReplaced (listener) {
      option.function('The argument of onDataReplaced()', listener)
      dataReplacement.listen(listener)
    },

    async getLimits (scope) {
      const state = requireState(scope)
      state.requireTenant()
      return await hooks.first('limits')?.(state) ?? {}
    },

    countUsage (scope, name, amount) {
      const { handle } = requireState(scope)
      if (handle === null) throw noTenant()
      checkName('countUsage()', name)
      option.integer('The amount given to countUsage()', amount, 0)
      hooks.first('countUsage')?.(handle, name, amount)
    },

    trackStorage (source) {
      option.keys('The argument of trackStorage()', source, ['measure', 'check'])
      option.function('measure of trackStorage()', source.measure)
      option.optionalFunction('check of trackStorage()', source.check)
      hooks.add('storageSource', () => source)
      // The tracker is found on each call, because the limits plugin may be registered later.
      const find = (scope: Scope): StorageTracker => {
        requireState(scope)
        return hooks.first('storageTracker')?.() ?? UNTRACKED
      }
      return {
        write: async (scope, file, chunks, write) => await find(scope).write(scope, file, chunks, write),
        delete: async (scope, file, remove) => await find(scope).delete(scope, file, remove),
        replaceAll: async (scope, work) => await find(scope).replaceAll(scope, work)
      }
    },

    currentScope () {
      const state = scopes.current()
      return state === undefined ? null : scopes.toScope(state)
    },

    runInScope: (scope, work) => scopes.enter(scope === null ? undefined : requireState(scope), work),

    async runAsTenant (handle, work) {
      if (!(handle instanceof TenantHandle)) {
        throw new TenancyError(
          'BAD_OPTION',
          'runAsTenant() needs a handle from getTenantHandle(). For an id, use run()'
        )
      }
      handle.assertLive()
      return await scopes.run(handle, work)
    }
  }
}
