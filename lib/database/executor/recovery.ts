import { TenancyError } from '../../shared/errors.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { explainUndefinedName, findUndefinedName } from '../security/hidden-extensions.js'
import { GrantRepair } from './grant-repair.js'

/** What can be done about a tenant's failed statement. It takes a connection, so the caller must release its own. */
export class Recovery {
  readonly grants: GrantRepair
  readonly #cluster: Cluster

  constructor (cluster: Cluster) {
    this.grants = new GrantRepair(cluster)
    this.#cluster = cluster
  }

  /** Resolves to the error to report. It is another one only if the statement needs an extension that it cannot see. */
  async explain (error: unknown, location: Location, role: string | null): Promise<unknown> {
    const name = findUndefinedName(error)
    const explanation = name === undefined ? undefined : await explainUndefinedName(this.#cluster, location, role, name)
    return explanation === undefined ? error : new TenancyError('BAD_OPTION', explanation, { cause: error })
  }
}
