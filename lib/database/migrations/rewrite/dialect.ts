import type { Isolation } from '../../types.js'
import type { Inventory } from './inventory.js'

/** Everything that decides how a script is rewritten, apart from the name of the schema that it runs in. */
export interface Dialect {
  /** The isolation mode of the tenants that the script runs for, or `central` for a central or a shared migration. */
  readonly mode: Isolation | 'central'
  /** The tables that all tenants share: a bare name for a table in `public`, and `schema.name` for any other. */
  readonly sharedTables: ReadonlySet<string>
  /** Names that keep their schema, which is the value: extensions' objects, and the types of shared tables' columns. */
  readonly keptNames: ReadonlyMap<string, string>
  /** The names of the objects that the database has in `public`, except the tables of the shared rows. */
  readonly publicNames: ReadonlySet<string>
  /** The schemas that follow the tenant's on the search path. */
  readonly sharedSchemas: readonly string[]
  /** The schema of the shared rows. */
  readonly rowSchema: string
  /** What the script's own folder creates. */
  readonly own: Inventory
  /** What the central and shared folders create. */
  readonly common: Inventory
  /** Whether the script is being tried in a scratch database, and so must leave the rest of the server alone. */
  readonly isTrial?: boolean
}

/** Whether code runs `now`, as part of the migration, or `later`, when a function that it belongs to is called. */
export type Timing = 'now' | 'later'

/** Whether these tenants share a database, so that `public` has to be redirected to their schema. */
export function isRedirected ({ mode }: Pick<Dialect, 'mode'>): boolean {
  return mode === 'schema' || mode === 'row'
}
