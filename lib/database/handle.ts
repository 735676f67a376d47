// What the command line and other plugins need from an app's database plugin, and `app.tenancy` does not expose.
import type { ProvisionAttempt } from '../core/scope/types.js'
import type { Tenancy } from '../core/tenancy.js'
import type { PgContext } from './adapters/pg/query.js'
import type { Cluster } from './cluster.js'
import type { Bindings } from './executor/bindings.js'
import type { ModuleRunner } from './migrations/apply/modules.js'
import type { ImportSteps } from './provisioner.js'
import type { ReplicateOptions, ReplicationResult } from './replication/types.js'
import type { SpareKeeper } from './spares/keeper.js'
import type { Spares } from './spares/spares.js'

export interface DatabaseHandle {
  readonly cluster: Cluster
  /** For making pools like `scope.pg`. That name itself may belong to a resource of the app's own. */
  readonly pgContext: PgContext
  readonly bindings: Bindings
  readonly runModule: ModuleRunner
  readonly spares: Spares
  /** Present with the option `spares`. */
  spareKeeper?: SpareKeeper
  /** The provisioner looks here for the attempts that import a tenant. */
  readonly importSteps: WeakMap<ProvisionAttempt, ImportSteps>
  /** Set by the transfer plugin. */
  canMoveTenants?: boolean
  readonly replicate: (options?: ReplicateOptions) => Promise<ReplicationResult[]>
}

const handles = new WeakMap<Tenancy, DatabaseHandle>()

export function setDatabaseHandle (tenancy: Tenancy, handle: DatabaseHandle): void {
  handles.set(tenancy, handle)
}

export const findDatabaseHandle = (tenancy: Tenancy): DatabaseHandle | undefined => handles.get(tenancy)
