// Completes a reading of the folders with what their schema modules have created, which only the ledgers know.
import type { Cluster } from '../cluster.js'
import { getStrategy } from '../isolation/strategies.js'
import type { Location } from '../location.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { Folders } from './folders.js'
import { readCreatedNames } from './ledger/created-names.js'
import { Ledger } from './ledger/ledger.js'
import type { Folder } from './script.js'

const CENTRAL_DATABASE = { server: DEFAULT_SERVER, database: null }

/** Any module counts, so that a process without the option `migrationClient` still purges the right tables. */
const hasModules = ({ migrations }: Folder): boolean => migrations.some(({ up }) => up.moduleExport !== undefined)

/** Reads the ledgers of the named folders, as they are for a tenant at `location`. */
export async function addRecorded (
  cluster: Cluster,
  folders: Folders,
  location: Location,
  names: ReadonlyArray<'tenant' | 'central' | 'shared'> = ['tenant', 'central', 'shared']
): Promise<Folders> {
  let result = folders
  for (const name of names.filter((each) => hasModules(folders[each]))) {
    const ledger = name === 'tenant'
      ? Ledger.forLocation(cluster, location)
      : Ledger.forDatabase(cluster, name === 'central' ? CENTRAL_DATABASE : location, name)
    result = result.withCreated(result[name], readCreatedNames(await ledger.read()))
  }
  return result
}

/** Tells the row-mode tables from the central tables beside them. Other modes need no ledger for that. */
export async function listTenantRelations (
  cluster: Cluster,
  folders: Folders,
  location: Location
): Promise<ReadonlySet<string>> {
  const { sharesTables } = getStrategy(location)
  return (sharesTables ? await addRecorded(cluster, folders, location, ['tenant']) : folders).tenantRelations
}
