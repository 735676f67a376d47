import type {} from './tenancy.js'

export { assertLive, getPluginApi, getTenantHandle, toSafeName } from '../lib/core/plugin-api/index.js'
export type {
  PluginApi, PluginRoutes, StorageSource, StorageTracker, TenantHandle, TenantLimits, TrackedFile
} from '../lib/core/plugin-api/index.js'
