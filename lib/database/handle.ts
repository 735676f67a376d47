// What the command line and the Prisma plugin need from an app's database plugin, and `app.tenancy` does not expose.
import type { ResourceOwner } from '../core/scope/types.js'
import type { Tenancy } from '../core/tenancy.js'
import type { TenantPool } from './adapters/pg/types.js'
import type { Cluster } from './cluster.js'

export interface DatabaseHandle {
  readonly cluster: Cluster
  /** Makes a view like `scope.pg`. That name itself may belong to a resource of the app's own. */
  createPool (owner: ResourceOwner): TenantPool
}

const handles = new WeakMap<Tenancy, DatabaseHandle>()

export function setDatabaseHandle (tenancy: Tenancy, handle: DatabaseHandle): void {
  handles.set(tenancy, handle)
}

export const findDatabaseHandle = (tenancy: Tenancy): DatabaseHandle | undefined => handles.get(tenancy)
