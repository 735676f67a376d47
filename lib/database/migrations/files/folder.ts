import { forEachLimited } from '../../../shared/concurrency.js'
import { quote } from '../../../shared/text.js'
import { problemsIn, type MigrationProblem } from '../problems.js'
import type { Folder, Migration, Script, Tool } from '../script.js'
import { MODULE_CHECKSUM } from './checksum.js'
import type { FileCache } from './file-cache.js'
import { findLayout, type FoundLayout } from './layouts.js'
import { compare, Findings, isModule, parseLeadingNumber, indexUniquely, type ListedFile, type MigrationSource } from './listing.js'
import { parseSqlFile, type SqlFile } from './sql-file.js'
import { getLineNumber } from './text.js'

/** A folder as far as it could be read, with all that is wrong with its files. */
export interface Inspection {
  readonly folder: Folder
  readonly problems: readonly MigrationProblem[]
}

/** A source whose files could be read. A module has neither. */
interface LoadedSource {
  readonly source: MigrationSource
  readonly up?: SqlFile
  readonly down?: SqlFile
}

export const NO_FOLDER: Folder = { path: undefined, tool: undefined, migrations: [], skipped: new Set(), warnings: [] }

const FILES_AT_ONCE = 16
const PLACEHOLDER = /\$\{[\w:.-]+\}/
/** Scripts are kept by identity, so that what is worked out from one is worked out once. */
const nonTransactional = new WeakMap<Script, Script>()

async function loadSources (layout: FoundLayout, cache: FileCache, findings: Findings): Promise<LoadedSource[]> {
  const results = new Map<ListedFile, SqlFile | readonly MigrationProblem[]>()
  const files = layout.sources.flatMap(({ up, down }) => down === undefined ? [up] : [up, down])
  await forEachLimited(files.filter((file) => !isModule(file)), FILES_AT_ONCE, async (file) => {
    results.set(file, await cache.read(file.path, parseSqlFile).catch(problemsIn))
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

/** Holds a folder of files with sections to the rules of their tool. */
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
    } else if (/^\d/.test(source.name)) {
      findings.refuse(
        source.up.path,
        `has no up section, and lies among files of ${tool} that do. Add the marker, or move it out`
      )
    } else {
      findings.skip(source.up, `it has neither a number nor an up section, as the files of ${tool} do`)
    }
    return false
  })
  const isNumbered = ({ source }: LoadedSource): boolean => /^\d/.test(source.name)
  if (tool !== 'sql-migrate') {
    const versionOf = ({ stem }: ListedFile): string =>
      tool === 'goose' ? String(parseLeadingNumber(stem)) : stem.replace(/\D.*/s, '')
    indexUniquely(kept.filter(isNumbered).map(({ source }) => source.up), versionOf, 'version', findings)
  }
  // dbmate sorts by name alone. The others go by number, and sql-migrate puts files without one last.
  const byNumber = (a: LoadedSource, b: LoadedSource): number =>
    tool === 'dbmate'
      ? 0
      : compare(Number(!isNumbered(a)), Number(!isNumbered(b))) ||
        compare(parseLeadingNumber(a.source.name), parseLeadingNumber(b.source.name))
  return kept.sort((a, b) => byNumber(a, b) || compare(a.source.up.path, b.source.up.path))
}

function checkPlaceholders ({ source, up, down }: LoadedSource, findings: Findings): void {
  for (const file of source.hasPlaceholders === true ? [up, down] : []) {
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

function toMigration ({ source, up: file, down }: LoadedSource): Migration {
  const { name, isRepeatable, up: { path } } = source
  if (file === undefined) {
    const toScript = (moduleExport: 'up' | 'down'): Script => ({ path, text: '', isTransactional: true, moduleExport })
    return {
      name,
      checksum: MODULE_CHECKSUM,
      up: toScript('up'),
      down: down?.up ?? toScript('down'),
      isPerTenant: true
    }
  }
  const { tool, ...migration } = file
  if (source.isTransactional === false && !nonTransactional.has(file.up)) {
    nonTransactional.set(file.up, { ...file.up, isTransactional: false })
  }
  const up = source.isTransactional === false ? nonTransactional.get(file.up) ?? file.up : file.up
  return { name, ...migration, up, down: down?.up ?? file.down, ...isRepeatable === true && { isRepeatable } }
}

/**
 * Lists the folder anew, so that a new file is seen at once. Only files that `cache` does not know are parsed.
 * `others` are the app's other folders of migrations, which may lie inside this one.
 */
export async function inspectFolder (path: string, cache: FileCache, otherFolders: readonly string[]): Promise<Inspection> {
  const findings = new Findings()
  const layout = await findLayout(path, otherFolders, cache, findings).catch((error: unknown): FoundLayout => {
    findings.problems.push(...problemsIn(error))
    return { tool: undefined, sources: [] }
  })
  const loaded = await loadSources(layout, cache, findings)
  const sectionTool = layout.tool === undefined ? loaded.find(({ up }) => up?.tool !== undefined)?.up?.tool : undefined
  const ordered = sectionTool === undefined ? loaded : applySectionRules(loaded, sectionTool, findings)
  for (const each of ordered) checkPlaceholders(each, findings)
  const { problems, skipped, warnings } = findings
  return {
    folder: { path, tool: layout.tool ?? sectionTool, migrations: ordered.map(toMigration), skipped, warnings },
    problems
  }
}
