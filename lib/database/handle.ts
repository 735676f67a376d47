// What the command line and the Prisma plugin need from an app's database plugin, and `app.tenancy` does not expose.
import type { Tenancy } from '../core/tenancy.js'
import type { PgContext } from './adapters/pg/query.js'
import type { Cluster } from './cluster.js'
import type { ReplicateOptions, ReplicationResult } from './replication/types.js'

export interface DatabaseHandle {
  readonly cluster: Cluster
  /** For making pools like `scope.pg`. That name itself may belong to a resource of the app's own. */
  readonly pgContext: PgContext
  readonly replicate: (options?: ReplicateOptions) => Promise<ReplicationResult[]>
}

const handles = new WeakMap<Tenancy, DatabaseHandle>()

export function setDatabaseHandle (tenancy: Tenancy, handle: DatabaseHandle): void {
  handles.set(tenancy, handle)
}

export const findDatabaseHandle = (tenancy: Tenancy): DatabaseHandle | undefined => handles.get(tenancy)
