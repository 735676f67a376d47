import { PostgresError, type ISql } from 'postgres'
import { hasCode, TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { getLocationName, type Location } from '../location.js'
import { HOW_TO_ADOPT } from '../placement/placement-request.js'
import type { PlacementRecord } from '../placement/placements.js'
import type { Server } from '../pool/server.js'
import { findForcedTables, withoutForce } from '../security/forced-tables.js'
import { buildOwnRowsSql, findProtection, listRelations, type Protection, type Relation } from '../sql/catalogue.js'
import { INSUFFICIENT_PRIVILEGE } from '../sql/error-codes.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { assertNotClosedByOtherOwner } from './foreign-owners.js'
import { giveOwnAccess } from './own-access.js'
import type { OwnTableAccess, ProvisioningSteps } from './strategy.js'

const ALREADY_EXISTS: readonly string[] = ['42P04', '42P06', '23505']

function describe (location: Location): string {
  return `${location.isolation} ${quote(getLocationName(location))}`
}

function nameIsTaken (location: Location): TenancyError {
  const message = `The ${describe(location)} exists already. Choose another name, or take it over with ${HOW_TO_ADOPT}`
  return new TenancyError('CONFLICT', message)
}

/** A reserved name cannot even be adopted, because purging the tenant would drop the schema or database. */
export function nameIsReserved (location: Location): TenancyError {
  const subject = `The ${location.isolation} name ${quote(getLocationName(location))}`
  return new TenancyError('INVALID', `${subject} is reserved. Give the tenant another in database.name`)
}

/** The part that two strategies have in common: a schema, or a database, that is dedicated to one tenant. */
export abstract class DedicatedStrategy {
  readonly sharesTables = false
  abstract readonly sharesDatabase: boolean
  abstract readonly ownTables: OwnTableAccess

  /** What to do if the owner role may not create the schema or database. */
  protected abstract findPrivilegeCure (server: Server): Promise<string>
  protected abstract exists (cluster: Cluster, location: Location): Promise<boolean>
  protected abstract createEmpty (cluster: Cluster, location: Location): Promise<void>
  /** Adds what `createEmpty` would have added to a schema or database that is being adopted. */
  protected abstract prepareAdopted (cluster: Cluster, location: Location): Promise<void>
  /** After a crash: whether this plugin created what now has the name, and not someone else in the meantime. */
  protected abstract looksOurs (cluster: Cluster, location: Location): Promise<boolean>
  abstract getRole (cluster: Cluster, server: Server): Promise<string | null>
  abstract destroy (cluster: Cluster, location: Location): Promise<void>

  async assertAvailable (cluster: Cluster, placement: PlacementRecord): Promise<void> {
    const exists = await this.exists(cluster, placement)
    if (exists && !placement.adopted) throw nameIsTaken(placement)
    if (!exists && placement.adopted) throw new TenancyError('INVALID', `There is no ${describe(placement)} to adopt`)
  }

  async create (cluster: Cluster, location: Location): Promise<void> {
    try {
      await this.createEmpty(cluster, location)
    } catch (cause) {
      if (cause instanceof PostgresError && ALREADY_EXISTS.includes(cause.code)) throw nameIsTaken(location)
      if (!(cause instanceof PostgresError) || cause.code !== INSUFFICIENT_PRIVILEGE) throw cause
      const cure = await this.findPrivilegeCure(cluster.getServer(location.server))
      const problem = `The user of the server ${location.server} may not make a ${location.isolation}`
      throw new TenancyError('BAD_OPTION', `${problem}. ${cure}`, { cause })
    }
  }

  async provision (cluster: Cluster, placement: PlacementRecord, steps: ProvisioningSteps): Promise<void> {
    if (placement.adopted) {
      await assertRowsBelongToTenant(cluster, placement)
      await this.prepareAdopted(cluster, placement)
    } else if (!await this.exists(cluster, placement)) {
      const spare = await steps.claimSpare?.()
      if (spare === undefined) await this.create(cluster, placement)
      steps.markDataAsOwn()
      if (spare === 'current') {
        await steps.migrate()
        return await steps.seedAndActivate()
      }
    } else if (!await this.looksOurs(cluster, placement)) {
      throw nameIsTaken(placement)
    }
    await steps.setUpDatabase()
    await steps.migrate()
    // The owner role owns a schema that it has created. In a new database, `public` may have another owner.
    if (placement.adopted || placement.database !== null) {
      const role = await this.getRole(cluster, cluster.getServer(placement.server))
      await assertNotClosedByOtherOwner(cluster, placement, role, await steps.listTenantRelations())
    }
    await giveOwnAccess(cluster, this, placement)
    await steps.seedAndActivate()
  }

  async destroyUnfinished (cluster: Cluster, placement: PlacementRecord): Promise<void> {
    const isOurs = await this.looksOurs(cluster, placement).catch((error: unknown) => {
      if (hasCode(error, 'NOT_PROVISIONED')) return false
      throw error
    })
    if (isOurs) await this.destroy(cluster, placement)
  }
}

/** The policies would hide rows with another tenant id from the tenant that adopts them, as if they were lost. */
async function assertRowsBelongToTenant (cluster: Cluster, placement: PlacementRecord): Promise<void> {
  const prelude = cluster.buildTenantSettingsSql(placement, placement.tenantId)
  await cluster.getServer(placement.server).withTransaction(placement, prelude, async (sql) => {
    const tables = (await listRelations(sql, [placement.schema], null)).filter((table) => findProtection(table))
    const forced = (await findForcedTables(sql, tables)).map(({ table }) => table)
    await withoutForce(sql, forced, cluster.settings.lockTimeout, async () => {
      for (const table of tables) await assertNoOtherTenantId(sql, table, placement.tenantId)
    })
  })
}

async function assertNoOtherTenantId (sql: ISql, table: Relation, tenantId: string): Promise<void> {
  const protection = findProtection(table) as Protection
  const [other] = await sql.unsafe(`
    select ${identifier(protection.column)}::text as id from ${toQualifiedName(table)}
    where ${buildOwnRowsSql(protection, tenantId)} is not true limit 1`)
  if (other === undefined) return
  throw new TenancyError(
    'CONFLICT',
    `Rows of ${quote(table.name)} bear the tenant id ${quote(other.id)}. Give the tenant that id, or relabel them`
  )
}
