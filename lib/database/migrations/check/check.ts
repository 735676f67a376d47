import { input } from '../../../shared/checks.js'
import { printable, quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import { audit } from '../../security/audit.js'
import type { PlacementRow } from '../../placement/placements.js'
import { SharedRows } from '../../placement/row-tables.js'
import { OwnSite } from '../../isolation/dedicated.js'
import { ISOLATIONS, type Isolation } from '../../types.js'
import { Folders } from '../folders.js'
import { loadModule } from '../apply/modules.js'
import { problemsIn } from '../problems.js'
import type { Report } from '../report.js'
import { Run } from '../runner.js'
import type { CheckOptions, MigrationCheck, ModeCheck } from '../types.js'
import { Scratch } from './scratch.js'
import { compareShapes, readShape, type Shape } from './structure.js'

interface Trial {
  readonly status: ModeCheck['status']
  readonly problems: readonly string[]
  /** The first tenant's, if both were made. */
  readonly shape?: Shape
}

const MAX_DIFFERENCES = 10
const UUIDS = ['00000000-0000-4000-8000-000000000001', '00000000-0000-4000-8000-000000000002']

function describe (error: unknown): string {
  if (!(error instanceof Error)) return printable(String(error))
  return printable(error.message) + (error.cause === undefined ? '' : `: ${describe(error.cause)}`)
}

function listDifferences (subject: string, differences: readonly string[]): string[] {
  const more =
    differences.length > MAX_DIFFERENCES
      ? [`${subject} differs in ${differences.length - MAX_DIFFERENCES} more ways`]
      : []
  const cure = 'Look for dynamic SQL that names a schema, or a guard on something that tenants share'
  return [
    ...differences.slice(0, MAX_DIFFERENCES).map((difference) => `${subject} ${printable(difference)}. ${cure}`),
    ...more
  ]
}

function assertDone (subject: string, { error }: Report): void {
  if (error !== undefined) throw new Error(`${subject} could not be migrated`, { cause: error })
}

/** As signups would. Modules do not run, since they can reach beyond the database. */
async function createTenants (
  scratch: Scratch,
  folders: Folders,
  isolation: Isolation,
  ids: readonly string[]
): Promise<PlacementRow[]> {
  const newRun = (): Run => new Run(scratch.cluster, folders, { modules: async () => {} })
  if (folders.central.path !== undefined) assertDone('The central database', await newRun().migrate(null))
  const tenants: PlacementRow[] = []
  for (const [at, id] of ids.entries()) {
    const subject = at === 0 ? 'The first tenant' : 'The second tenant'
    const run = newRun()
    const tenant = await scratch.addTenant(isolation, id)
    await run.setUpDatabase(tenant)
    if (isolation === 'row' && at === 0) {
      await new SharedRows(scratch.cluster, tenant, folders.tenant.migrations).prepare()
    }
    if (isolation !== 'row' || at === 0) assertDone(subject, await run.migrate([tenant], true))
    if (isolation === 'row') assertDone(subject, await run.join(tenant, true))
    tenants.push(tenant)
  }
  return tenants
}

async function examine (
  scratch: Scratch,
  folders: Folders,
  isolation: Isolation,
  ids: readonly string[]
): Promise<Trial> {
  const { cluster } = scratch
  const { made, common } = folders.dialectOf(isolation)
  const isTenants = (name: string): boolean => made.find(name) !== undefined || common.find(name) === undefined
  const [first, second] = await createTenants(scratch, folders, isolation, ids) as [PlacementRow, PlacementRow]
  const shape = await readShape(cluster, first, isTenants)
  const audited = isolation === 'database' ? [] : await audit(cluster, first, folders.tenant.migrations)
  // The second tenant is read once the first is gone, so that whatever it shared with that one shows.
  if (isolation === 'schema') await new OwnSite(cluster, first).drop()
  const problems = [
    ...listDifferences(
      'Unlike the first tenant, the second',
      compareShapes(await readShape(cluster, second, isTenants), shape)
    ),
    ...shape.closed.map(
      (table) =>
        `Tenants cannot read the table ${quote(table)}: its policies or its rights are for other roles. ` +
        "Name a role that has them in the option role, or write a policy for the tenants' own"
    ),
    ...audited.map(({ message, cure }) => `${message}. ${cure}`)
  ]
  return { status: problems.length === 0 ? 'passed' : 'failed', problems, shape }
}

async function tryMode (
  cluster: Cluster,
  folders: Folders,
  isolation: Isolation,
  ids: readonly string[]
): Promise<Trial> {
  const uses = ['shared', 'central', isolation] as const
  const modules = uses.flatMap((use) => folders.of(use).migrations.filter(({ up }) => up.moduleExport !== undefined))
  const unloaded = await Promise.all(
    modules.map(async ({ up }) => await loadModule(up.path).then(() => [], problemsIn))
  )
  const problems = [...uses.flatMap((use) => folders.problemsOf(use)), ...unloaded.flat()].map(({ message }) => message)
  if (problems.length > 0) return { status: 'failed', problems }
  const scratch = new Scratch(cluster, uses.flatMap((use) => [...folders.dialectOf(use).made.roles]))
  try {
    const failure = await scratch.open().then(() => undefined, describe)
    if (failure !== undefined) {
      return { status: 'not-tried', problems: [`No scratch database could be made. ${failure}`] }
    }
    return await examine(scratch, folders.forTrial(), isolation, ids).catch((error: unknown) => ({
      status: 'failed',
      problems: [describe(error)]
    }))
  } finally {
    await scratch.close()
  }
}

/** A tenant with a database of its own gets the SQL as it was written, so it is the model for the other modes. */
export async function checkMigrations (cluster: Cluster, options: CheckOptions): Promise<MigrationCheck> {
  input.keys('The options of check()', options, ['isolation'])
  const asked =
    options.isolation &&
    input.array('isolation', options.isolation).map((mode) => input.oneOf('An item of isolation', mode, ISOLATIONS))
  if (asked?.length === 0) throw input.error('isolation', 'a list of at least one mode', asked)
  const folders = await Folders.read(cluster.settings)
  const required = asked ?? [cluster.settings.isolation, ...await cluster.placements.modes()]
  // A tenant column may be of type text, uuid or integer, and the ids must fit it.
  const hasNumericColumn = folders.tenant.migrations.some(({ up }) =>
    /tenancy\.tenant_id[^\n]{0,30}::\s*(?:big)?int/i.test(up.text)
  )
  const ids = hasNumericColumn ? ['1', '2'] : UUIDS

  const model = await tryMode(cluster, folders, 'database', ids)
  const modes: ModeCheck[] = []
  for (const isolation of ISOLATIONS.filter((mode) => asked?.includes(mode) ?? true)) {
    const { status, problems, shape } =
      isolation === 'database' ? model : await tryMode(cluster, folders, isolation, ids)
    const differences = shape === undefined || model.shape === undefined ? [] : compareShapes(shape, model.shape)
    modes.push({
      isolation,
      status: differences.length > 0 ? 'failed' : status,
      isRequired: required.includes(isolation),
      problems: [
        ...problems,
        ...listDifferences(`Unlike a tenant with a database of its own, a ${isolation} tenant`, differences)
      ]
    })
  }
  const uses = [
    'shared',
    'central',
    ...modes.filter(({ isRequired }) => isRequired).map(({ isolation }) => isolation)
  ] as const
  const untried = uses.flatMap((use) => folders.of(use).migrations).filter(({ up }) => up.moduleExport !== undefined)
    .map(({ up }) => `${printable(up.path)} was loaded and not run, since a module can reach beyond the database`)
  return {
    ok: modes.every(({ status, isRequired }) => status === 'passed' || !isRequired),
    modes,
    warnings: [...new Set([...uses.flatMap((use) => folders.warningsOf(use)), ...untried])]
  }
}
