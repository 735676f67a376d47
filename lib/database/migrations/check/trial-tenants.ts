// Creates tenants in a scratch database. Data modules are not run, because their scope reaches beyond the database.
import type { PlacementRecord } from '../../placement/placements.js'
import type { Isolation } from '../../types.js'
import type { Folders } from '../folders.js'
import type { Report } from '../report.js'
import { buildInventory } from '../rewrite/inventory.js'
import { MigrationRunner } from '../runner.js'
import { toSearchableText } from '../script.js'
import type { ScratchDatabase } from './scratch.js'

export type TenantIds = readonly [string, string]

const UUIDS: TenantIds = ['00000000-0000-4000-8000-000000000001', '00000000-0000-4000-8000-000000000002']
const NUMERIC_TENANT_COLUMN = /tenancy\.tenant_id[^\n]{0,30}::\s*(?:big)?int/i

/** A tenant column may be of type text, uuid or integer, and the ids must fit it. */
export function chooseTrialIds (folders: Folders): TenantIds {
  const texts = folders.tenant.migrations.map(toSearchableText)
  return texts.some((text) => NUMERIC_TENANT_COLUMN.test(text)) ? ['1', '2'] : UUIDS
}

function createRunner (scratch: ScratchDatabase, folders: Folders): MigrationRunner {
  return new MigrationRunner(scratch.cluster, folders, {
    async runModule () {},
    replicate: async (location) => await scratch.copyReplicatedRows(location),
    async beforeModuleSql (statement) {
      scratch.checkModuleSql?.(statement.text)
      await scratch.noteRoles([...buildInventory([statement]).roles])
    }
  })
}

function throwIfFailed (subject: string, { error }: Report): void {
  if (error !== undefined) throw new Error(`${subject} could not be migrated`, { cause: error })
}

export async function migrateTrialCentral (scratch: ScratchDatabase, folders: Folders): Promise<void> {
  if (folders.central.path === undefined) return
  throwIfFailed('The central database', await createRunner(scratch, folders).migrate(null))
}

/** `subject` names the tenant in an error. */
export async function createTrialTenant (
  scratch: ScratchDatabase,
  folders: Folders,
  isolation: Isolation,
  id: string,
  subject: string
): Promise<PlacementRecord> {
  const runner = createRunner(scratch, folders)
  const placement = await scratch.addTenant(isolation, id)
  await runner.setUpDatabase(placement)
  throwIfFailed(subject, await runner.migrate([placement], true))
  throwIfFailed(subject, await runner.runPerTenant(placement, true))
  return placement
}
