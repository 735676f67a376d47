import { MODES, type Mode } from '../protocol.js'
import type { AppProcess } from '../rig/app-process.js'
import { Tenant } from './tenant.js'

const COUNTS: Record<Mode, number> = { row: 12, schema: 8, database: 3 }
/** The first three row tenants: an owner, a branch that reads the family's customers, and one that does not. */
const FAMILY = [{ sharing: 'shared' }, { sharing: 'inherit', parentId: '1' }, { sharing: 'closed', parentId: '1' }]

export async function createTenant (app: AppProcess, { id, slug, mode }: Tenant, more: object = {}): Promise<void> {
  await app.call('create', { id, slug, database: { isolation: mode }, ...more })
}

/** The ids count from 1, so that some begin with others. */
export async function createFleet (app: AppProcess): Promise<Tenant[]> {
  const modes = Object.entries(COUNTS).flatMap(([mode, count]) => Array<Mode>(count).fill(mode as Mode))
  const fleet = modes.map((mode, index) => new Tenant(`${index + 1}`, mode))
  for (const mode of MODES) fleet.push(Object.assign(new Tenant(`${fleet.length + 1}`, mode), { moves: true }))
  for (const [index, tenant] of fleet.entries()) {
    await createTenant(app, tenant, FAMILY[index])
    tenant.location = await app.call('locate', tenant.id)
  }
  for (const reader of fleet.slice(0, 2)) reader.family = fleet.slice(0, FAMILY.length)
  return fleet
}
