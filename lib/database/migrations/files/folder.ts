// Reads a folder of migrations. This is the entry point of files/: layouts.ts finds the migrations by the names of
// their files, and sql-file.ts parses each file. Problems are collected in `Findings`, to be reported together.
import { forEachLimited } from '../../../shared/concurrency.js'
import { quote } from '../../../shared/text.js'
import { extractProblems, type MigrationProblem } from '../problems.js'
import { isSchemaModule, type Folder, type Migration, type Script, type Tool } from '../script.js'
import { MODULE_CHECKSUM, SCHEMA_MODULE_CHECKSUM } from './checksum.js'
import type { FileCache } from './file-cache.js'
import { Findings, indexUniquely } from './findings.js'
import { findLayout, type FoundLayout } from './layouts.js'
import {
  compare,
  isModule,
  parseLeadingNumber,
  startsWithNumber,
  type ListedFile,
  type MigrationSource
} from './listing.js'
import { declinesClient, keepText } from './module-text.js'
import { parseSqlFile, type SqlFile } from './sql-file.js'
import { getLineNumber } from './text.js'

/** A folder as far as it could be read, with all that is wrong with its files. */
export interface Inspection {
  readonly folder: Folder
  readonly problems: readonly MigrationProblem[]
}

/** A migration with its SQL files parsed. Modules are not parsed, so a module has no `up`. */
interface LoadedSource {
  readonly source: MigrationSource
  readonly up?: SqlFile
  readonly down?: SqlFile
}

export const NO_FOLDER: Folder = { path: undefined, tool: undefined, migrations: [], skipped: new Set(), warnings: [] }

const FILES_AT_ONCE = 16
const PLACEHOLDER = /\$\{[\w:.-]+\}/
/** Compiled SQL is cached by the identity of its script, so each script's non-transactional copy is made only once. */
const nonTransactionalCopies = new WeakMap<Script, Script>()

/** Parses the layout's SQL files. A migration that has a problem, or that a merge left behind, is left out. */
async function loadSources (layout: FoundLayout, cache: FileCache, findings: Findings): Promise<LoadedSource[]> {
  const results = new Map<ListedFile, SqlFile | readonly MigrationProblem[]>()
  const files = layout.sources.flatMap(({ up, down }) => down === undefined ? [up] : [up, down])
  await forEachLimited(files.filter((file) => !isModule(file)), FILES_AT_ONCE, async (file) => {
    results.set(file, await cache.read(file.path, parseSqlFile).catch(extractProblems))
  })
  return layout.sources.flatMap((source): LoadedSource[] => {
    const read = [source.up, source.down].map((file) => file && results.get(file))
    const [up, down] = read.map((result) => result !== undefined && 'up' in result ? result : undefined)
    const listedName = layout.leftovers?.get(source)
    if (listedName !== undefined && up?.isPerTenant !== true) {
      findings.skip(source.up, `meta/_journal.json omits it, and lists ${quote(listedName)} with the same number. ` +
        'If a merge left it behind, remove it. To run it, give it a number of its own')
      return []
    }
    const problems = read.flatMap((result) => result === undefined || 'up' in result ? [] : result)
    findings.problems.push(...problems)
    return problems.length > 0 ? [] : [{ source, up, down }]
  })
}

const isNumbered = ({ source }: LoadedSource): boolean => startsWithNumber(source.name)

/** dbmate sorts by name alone. goose and sql-migrate sort by number first, with unnumbered files last. */
function compareSources (a: LoadedSource, b: LoadedSource, tool: Tool): number {
  const byPath = compare(a.source.up.path, b.source.up.path)
  if (tool === 'dbmate') return byPath
  if (isNumbered(a) !== isNumbered(b)) return isNumbered(a) ? -1 : 1
  return compare(parseLeadingNumber(a.source.name), parseLeadingNumber(b.source.name)) || byPath
}

/** For a folder whose files have up and down sections: checks and sorts the files as their tool would. */
function applySectionRules (loaded: readonly LoadedSource[], tool: Tool, findings: Findings): LoadedSource[] {
  const kept = loaded.filter(({ source, up, down }) => {
    if (up?.down !== undefined && down !== undefined) {
      findings.refuse(down.up.path, `undoes ${source.up.path}, which has a down section. Remove one of them`)
    }
    if (up === undefined || up.tool === tool || (up.tool === undefined && up.isPerTenant === true)) return true
    if (up.tool !== undefined) {
      findings.refuse(
        source.up.path,
        `has the markers of ${up.tool}, and other files have those of ${tool}. Keep to one tool's`
      )
    } else if (startsWithNumber(source.name)) {
      findings.refuse(
        source.up.path,
        `has no up section, and lies among files of ${tool} that do. Add the marker, or move it out`
      )
    } else {
      findings.skip(source.up, `it has neither a number nor an up section, as the files of ${tool} do`)
    }
    return false
  })
  if (tool !== 'sql-migrate') {
    const getVersion = ({ stem }: ListedFile): string =>
      tool === 'goose' ? String(parseLeadingNumber(stem)) : stem.replace(/\D.*/s, '')
    indexUniquely(kept.filter(isNumbered).map(({ source }) => source.up), getVersion, 'version', findings)
  }
  return kept.sort((a, b) => compareSources(a, b, tool))
}

function checkPlaceholders ({ source, up, down }: LoadedSource, findings: Findings): void {
  if (source.hasPlaceholders !== true) return
  for (const file of [up, down]) {
    const found = file && PLACEHOLDER.exec(file.up.text)
    if (file === undefined || found == null) continue
    const line = getLineNumber(file.up.text, found.index)
    findings.refuse(
      file.up.path,
      `has the placeholder ${quote(found[0])} at line ${line}, and placeholders are not supported. ` +
        `Write its value, or if it is plain text, put "placeholderReplacement=false" in ${source.name}.sql.conf`,
      line
    )
  }
}

function toNonTransactional (script: Script): Script {
  const copy = nonTransactionalCopies.get(script) ?? { ...script, isTransactional: false }
  nonTransactionalCopies.set(script, copy)
  return copy
}

/** `schemaModuleCode` is `undefined` for a data module. */
function toModule ({ source, down }: LoadedSource, schemaModuleCode: string | undefined): Migration {
  const { name, up: { path } } = source
  const toScript = (moduleExport: 'up' | 'down'): Script =>
    ({ path, text: '', isTransactional: true, moduleExport, ...schemaModuleCode !== undefined && { schemaModuleCode } })
  const migration = { name, up: toScript('up'), down: down?.up ?? toScript('down') }
  return schemaModuleCode === undefined
    ? { ...migration, checksum: MODULE_CHECKSUM, isPerTenant: true }
    : { ...migration, checksum: SCHEMA_MODULE_CHECKSUM }
}

/** Kysely and Knex sort by name and not by number. Other files keep their places. */
function sortSchemaModules (migrations: readonly Migration[]): Migration[] {
  const sorted = migrations.filter(isSchemaModule).sort((a, b) => compare(b.name, a.name))
  return migrations.map((migration) => isSchemaModule(migration) ? sorted.pop() ?? migration : migration)
}

async function toMigration (loaded: LoadedSource, cache: FileCache, hasClient: boolean): Promise<Migration> {
  const { source, up: file, down } = loaded
  const { name, isRepeatable } = source
  if (file === undefined) {
    const code = hasClient ? await cache.read(source.up.path, keepText) : undefined
    return toModule(loaded, code === undefined || declinesClient(code) ? undefined : code)
  }
  const { tool, ...migration } = file
  const up = source.isTransactional === false ? toNonTransactional(file.up) : file.up
  return { name, ...migration, up, down: down?.up ?? file.down, ...isRepeatable === true && { isRepeatable } }
}

/**
 * Lists the folder anew, so that a new file is seen at once. Only files that `cache` does not know are parsed.
 * `otherFolders` are the app's other folders of migrations, which may lie inside this one. `hasClient` says whether
 * the option `migrationClient` is set.
 */
export async function inspectFolder (
  path: string,
  cache: FileCache,
  otherFolders: readonly string[],
  hasClient: boolean
): Promise<Inspection> {
  const findings = new Findings()
  const layout = await findLayout(path, otherFolders, cache, findings, hasClient).catch((error): FoundLayout => {
    findings.problems.push(...extractProblems(error))
    return { tool: undefined, sources: [] }
  })
  const loaded = await loadSources(layout, cache, findings)
  const sectionTool = layout.tool === undefined ? loaded.find(({ up }) => up?.tool !== undefined)?.up?.tool : undefined
  const ordered = sectionTool === undefined ? loaded : applySectionRules(loaded, sectionTool, findings)
  for (const source of ordered) checkPlaceholders(source, findings)
  const { problems, skipped, warnings } = findings
  const tool = layout.tool ?? sectionTool
  const migrations: Migration[] = []
  for (const source of ordered) migrations.push(await toMigration(source, cache, hasClient))
  const sorted = tool === undefined ? sortSchemaModules(migrations) : migrations
  return { folder: { path, tool, migrations: sorted, skipped, warnings }, problems }
}
