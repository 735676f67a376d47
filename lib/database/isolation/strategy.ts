// How each isolation mode creates, enters, grants and purges. The interface is implemented by row.ts, schema.ts and
// database.ts, of which the last two share dedicated.ts. How a mode's SQL is rewritten is in migrations/rewrite/.
import type { ISql } from 'postgres'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import type { PlacementRecord } from '../placement/placements.js'
import type { ConnectionAffinity } from '../pool/connection-affinity.js'
import type { Server } from '../pool/server.js'
import type { CommonGrants } from '../security/common-grants.js'
import type { OwnTableFilter } from '../security/open-policy.js'
import type { DatabaseSettings } from '../settings.js'
import type { LedgerAddress } from '../sql/system-tables.js'
import type { Problem } from '../types.js'

export interface LocationRequest {
  readonly server: string
  /** The name for the tenant's schema or database, if its mode gives it one. */
  readonly name: string
  readonly adopt: boolean
}

/** The steps of creating a tenant that are the same in every mode. A strategy calls those that it needs, in order. */
export interface ProvisioningSteps {
  /** The names of the tables and SQL views that the tenants' migrations create. */
  listTenantRelations (): Promise<ReadonlySet<string>>
  /**
   * Renames a spare to the tenant's schema or database, if a spare is ready. A `current` spare has had all migrations,
   * and has its own role and lifted policies too.
   */
  claimSpare? (): Promise<'current' | 'behind' | undefined>
  /** Allows the tenant's data to be destroyed if a later step fails. */
  markDataAsOwn (): void
  /** Creates the plugin's own schema in the tenant's database. */
  setUpDatabase (): Promise<void>
  /** Applies the migrations. For row tenants, that leaves out the per-tenant migrations. */
  migrate (): Promise<void>
  /** Runs a row tenant's per-tenant migrations. */
  runPerTenantMigrations (): Promise<void>
  /** Runs the app's seed, and marks the placement as ready. */
  seedAndActivate (): Promise<void>
  /** Runs the per-tenant migrations that became due for a row tenant while it was not ready. */
  catchUp (): Promise<void>
}

/** Gives the tenant role the tables in a tenant's own schema or database. */
export interface OwnTableAccess {
  /** An SQL expression that says whether `grant` has been run for this role. */
  buildIsGrantedSql (location: Location, role: string): string
  /** Covers future tables too. `isEmpty` says that there are no tables yet, which saves looking for them. */
  grant (sql: ISql, settings: DatabaseSettings, location: Location, role: string, isEmpty: boolean): Promise<void>
  /** Tells the tenant's own tables from the others in its database. */
  getFilter (settings: DatabaseSettings, location: Location): OwnTableFilter
}

export interface IsolationStrategy {
  /** Whether tenants have their rows in the same tables, so that a change to those tables reaches all of them. */
  readonly sharesTables: boolean
  /** Whether tenants are in the same database, so that they share its extensions and can name each other's objects. */
  readonly sharesDatabase: boolean

  // Creating

  /** Chooses a new tenant's location. Throws `INVALID` for a name that is reserved. */
  locate (cluster: Cluster, request: LocationRequest): Promise<Location>
  /** Runs before the placement is written. Throws if the location is taken, or if there is nothing to adopt. */
  assertAvailable (cluster: Cluster, placement: PlacementRecord): Promise<void>
  /** Creates the empty schema or database. */
  create (cluster: Cluster, location: Location): Promise<void>
  /** Takes a written placement all the way to `ready`. It may follow an attempt that crashed. */
  provision (cluster: Cluster, placement: PlacementRecord, steps: ProvisioningSteps): Promise<void>
  /** Where the migrations of the location's tables are recorded. */
  locateLedger (settings: DatabaseSettings, location: Location): LedgerAddress

  // Entering

  /** The role of the mode's tenants, or `null` for the owner role. A schema tenant may also have one of its own. */
  getRole (cluster: Cluster, server: Server): Promise<string | null>
  /** Present if tenants cannot share prepared statements on a connection. */
  createAffinity? (placement: PlacementRecord): ConnectionAffinity

  // Granting

  /** The tenant role's rights on the tables that are not one tenant's own. */
  getCommonGrants (settings: DatabaseSettings, location: Location): CommonGrants
  /** Absent if tenants have no tables of their own. */
  readonly ownTables?: OwnTableAccess
  /** Looks for tables through which one tenant could reach another's data. It changes nothing. */
  audit (cluster: Cluster, location: Location, tenantRelations: ReadonlySet<string>): Promise<Problem[]>

  // Purging

  /** Destroys the tenant's data. `readTenantRelations` reads the migrations, so it is called only if necessary. */
  destroy (
    cluster: Cluster,
    placement: PlacementRecord,
    readTenantRelations: () => Promise<ReadonlySet<string>>
  ): Promise<void>
  /** Removes what a crashed creation left behind, and nothing that may be someone else's. */
  destroyUnfinished (cluster: Cluster, placement: PlacementRecord): Promise<void>
}
