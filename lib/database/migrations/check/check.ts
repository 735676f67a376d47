// `migrations.check()`: migrates two temporary tenants in each isolation mode, and compares what they end up with.
import { input } from '../../../shared/checks.js'
import { printable, quote } from '../../../shared/text.js'
import type { Cluster } from '../../cluster.js'
import { getStrategy } from '../../isolation/strategies.js'
import { ISOLATIONS, type Isolation } from '../../types.js'
import { loadModule } from '../apply/modules.js'
import { Folders, type FolderUse } from '../folders.js'
import { extractProblems } from '../problems.js'
import { addRecorded } from '../recorded.js'
import type { Script } from '../script.js'
import type { CheckOptions, MigrationCheck, ModeCheck } from '../types.js'
import { findTablesInOtherSchemas } from './other-schemas.js'
import { ScratchDatabase } from './scratch.js'
import { compareStructures, readStructure, type Structure } from './structure.js'
import { chooseTrialIds, createTrialTenant, migrateTrialCentral, type TenantIds } from './trial-tenants.js'

interface Trial {
  readonly status: ModeCheck['status']
  readonly problems: readonly string[]
  /** The first tenant's structure, if both tenants could be created. */
  readonly structure?: Structure
}

const MAX_DIFFERENCES = 10

function describeError (error: unknown): string {
  if (!(error instanceof Error)) return printable(String(error))
  return printable(error.message) + (error.cause === undefined ? '' : `: ${describeError(error.cause)}`)
}

function describeDifferences (subject: string, differences: readonly string[]): string[] {
  const cure = 'Look for dynamic SQL that names a schema, or a guard on something that tenants share'
  const shown = differences.slice(0, MAX_DIFFERENCES).map((each) => `${subject} ${printable(each)}. ${cure}`)
  const hidden = differences.length - shown.length
  return hidden === 0 ? shown : [...shown, `${subject} differs in ${hidden} more ways`]
}

function listModules (folders: Folders, uses: readonly FolderUse[]): Script[] {
  const scripts = uses.flatMap((use) => folders.get(use).migrations.map(({ up }) => up))
  return scripts.filter(({ moduleExport }) => moduleExport !== undefined)
}

async function runTrial (
  scratch: ScratchDatabase,
  folders: Folders,
  isolation: Isolation,
  ids: TenantIds
): Promise<Trial> {
  const { cluster } = scratch
  const strategy = getStrategy({ isolation })
  await migrateTrialCentral(scratch, folders)
  const first = await createTrialTenant(scratch, folders, isolation, ids[0], 'The first tenant')
  const second = await createTrialTenant(scratch, folders, isolation, ids[1], 'The second tenant')
  const recorded = await addRecorded(cluster, folders, first)
  const dialect = recorded.getDialect(isolation)
  const { own, common } = dialect
  const isTenantObject = (name: string): boolean => own.find(name) !== undefined || common.find(name) === undefined
  const structure = await readStructure(cluster, first, isTenantObject)
  const unsafe = await strategy.audit(cluster, first, recorded.tenantRelations)
  const misplaced = strategy.sharesDatabase ? await findTablesInOtherSchemas(cluster, first, dialect) : []
  // The first schema is dropped, so that the second one lacks whatever it wrongly shared with the first.
  if (strategy.sharesDatabase && !strategy.sharesTables) await scratch.removeTenant(first)
  const differences = compareStructures(await readStructure(cluster, second, isTenantObject), structure)
  const problems = [
    ...describeDifferences('Unlike the first tenant, the second', differences),
    ...structure.unreadableTables.map((table) =>
      `Tenants cannot read the table ${quote(table)}: its policies or its rights are for other roles. ` +
        "Name a role that has them in the option role, or write a policy for the tenants' own"),
    ...misplaced,
    ...unsafe.map(({ message, cure }) => `${message}. ${cure}`)
  ]
  return { status: problems.length === 0 ? 'passed' : 'failed', problems, structure }
}

async function tryMode (cluster: Cluster, folders: Folders, isolation: Isolation, ids: TenantIds): Promise<Trial> {
  const uses = ['shared', 'central', isolation] as const
  const loadProblems = await Promise.all(
    listModules(folders, uses).map(async (script) => await loadModule(script).then(() => [], extractProblems))
  )
  const problems = [...uses.flatMap((use) => folders.findProblems(use)), ...loadProblems.flat()]
  if (problems.length > 0) return { status: 'failed', problems: problems.map(({ message }) => message) }
  const scratch = new ScratchDatabase(cluster, uses.flatMap((use) => [...folders.getDialect(use).own.roles]))
  try {
    const failure = await scratch.open().then(() => undefined, describeError)
    if (failure !== undefined) {
      return { status: 'not-tried', problems: [`No scratch database could be made. ${failure}`] }
    }
    return await runTrial(scratch, folders.forTrial(), isolation, ids)
      .catch((error: unknown) => ({ status: 'failed', problems: [describeError(error)] }))
  } finally {
    await scratch.close()
  }
}

export async function checkMigrations (cluster: Cluster, options: CheckOptions): Promise<MigrationCheck> {
  input.keys('The options of check()', options, ['isolation'])
  const named = options.isolation &&
    input.array('isolation', options.isolation).map((mode) => input.oneOf('An item of isolation', mode, ISOLATIONS))
  if (named?.length === 0) throw input.error('isolation', 'a list of at least one mode', named)
  const folders = await Folders.read(cluster.settings)
  const required = named ?? [cluster.settings.isolation, ...await cluster.placements.listModes()]
  const ids = chooseTrialIds(folders)

  // A database tenant gets the SQL as it was written, so the other modes are compared with it.
  const reference = await tryMode(cluster, folders, 'database', ids)
  const modes: ModeCheck[] = []
  for (const isolation of ISOLATIONS.filter((mode) => named?.includes(mode) ?? true)) {
    const trial = isolation === 'database' ? reference : await tryMode(cluster, folders, isolation, ids)
    const differences = trial.structure && reference.structure
      ? compareStructures(trial.structure, reference.structure)
      : []
    const subject = `Unlike a tenant with a database of its own, a ${isolation} tenant`
    modes.push({
      isolation,
      status: differences.length > 0 ? 'failed' : trial.status,
      isRequired: required.includes(isolation),
      problems: [...trial.problems, ...describeDifferences(subject, differences)]
    })
  }
  const requiredModes = modes.filter(({ isRequired }) => isRequired)
  const uses = ['shared', 'central', ...requiredModes.map(({ isolation }) => isolation)] as const
  const notRun = listModules(folders, uses)
    .filter(({ schemaModuleCode }) => schemaModuleCode === undefined)
    .map(({ path }) => `${printable(path)} was loaded and not run, since a module can reach beyond the database`)
  return {
    ok: requiredModes.every(({ status }) => status === 'passed'),
    modes,
    warnings: [...new Set([...uses.flatMap((use) => folders.findWarnings(use)), ...notRun])]
  }
}
