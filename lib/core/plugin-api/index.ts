// The public plugin API. `fastify-tenancy/plugin` exports its functions, and `fastify-tenancy` the types that apps use
// too. The cache, storage, Redis and queue plugins import nothing else from the core, as a third party would.
export { toSafeName } from '../../shared/names.js'
export type { RouteTenancy } from '../http/routes/options.js'
export type { SerializedScope } from '../runner.js'
export type { TenantLimits } from '../scope/limits.js'
export type { StorageSource, StorageTracker, TrackedFile } from '../scope/storage-tracking.js'
export type {
  ExportEntry, ImportEntries, ImportEntry, ProvisionAttempt, Provisioner, ResourceOwner, Scope
} from '../scope/types.js'
export type { Tenancy } from '../tenancy.js'
export { getPluginApi } from './plugin-api.js'
export { assertLive, getTenantHandle } from './scopes.js'
export type { PluginApi, PluginRoutes, TenantHandle } from './types.js'
