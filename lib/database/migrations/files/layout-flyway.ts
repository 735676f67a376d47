// The layout of Flyway: V1.2__name.sql runs in order of version, U1.2__name.sql undoes it, and R__name.sql runs last.
import { quote } from '../../../shared/text.js'
import { indexUniquely, type Findings } from './findings.js'
import { compare, isModule, isSql, isTopLevel, type Layout, type ListedFile, type MigrationSource } from './listing.js'
import { readText } from './text.js'

const VERSIONED = /^([VUB])(\d+(?:[._]\d+)*)(?:__.*)?$/is
const REPEATABLE = /^R__/i
const CALLBACK = new RegExp(
  '^(?:before|after)(?:Each)?' +
    '(?:Migrate|Undo|Clean|Info|Validate|Baseline|Repair|Connect|Repeatables|Versioned|CreateSchema)|^createSchema'
)
/** Flyway can run migrations in these languages, and this package cannot. */
const UNSUPPORTED_EXTENSIONS = ['java', 'class', 'kt', 'scala', 'groovy', 'sh', 'bash', 'py', 'ps1', 'bat', 'cmd']

/** `V` for a versioned migration, `U` for an undo and `B` for a baseline. */
const parsePrefix = ({ stem }: ListedFile): string | undefined => VERSIONED.exec(stem)?.[1]?.toUpperCase()

/** Normalizes a version, so that `1.02_0` and `1.2` are equal. */
export function flywayVersion (text: string): string {
  return text.split(/[._]/).map((part) => String(BigInt(part))).join('.').replace(/(?:\.0)+$/, '')
}

/** The version in a name such as `V1.2__name`. */
export function findFlywayVersion (name: string): string | undefined {
  const text = VERSIONED.exec(name)?.[2]
  return text === undefined ? undefined : flywayVersion(text)
}

export function compareVersions (a: string, b: string): number {
  const [left, right] = [a.split('.'), b.split('.')]
  for (let at = 0; at < Math.max(left.length, right.length); at++) {
    const order = compare(BigInt(left[at] ?? 0), BigInt(right[at] ?? 0))
    if (order !== 0) return order
  }
  return 0
}

export const isFlywayName = (stem: string): boolean => VERSIONED.test(stem) || REPEATABLE.test(stem)

/** Stricter than `isFlywayName`: a name such as `v1.sql` is not enough to show that the folder is Flyway's. */
function isClearlyFlyway (file: ListedFile): boolean {
  if (REPEATABLE.test(file.stem)) return true
  return parsePrefix(file) === 'V' && (file.stem.includes('__') || file.stem.startsWith('V'))
}

/** Flyway searches subfolders too, but their files decide the layout only if the folder itself holds no SQL. */
export function hasFlywayFiles (files: readonly ListedFile[]): boolean {
  const sqlFiles = files.filter(isSql)
  const topLevel = sqlFiles.filter(isTopLevel)
  return (topLevel.length > 0 ? topLevel : sqlFiles).some(isClearlyFlyway)
}

/** Applies the `NAME.sql.conf` file that may lie beside a migration. */
async function applyConfFile (
  source: MigrationSource,
  confFiles: readonly ListedFile[],
  findings: Findings
): Promise<MigrationSource> {
  const file = confFiles.find(({ path }) => path === `${source.up.path}.conf`)
  const configured = { ...source, hasPlaceholders: true, isTransactional: true }
  if (file === undefined) return configured
  for (const [at, line] of (await readText(file.path)).split('\n').entries()) {
    const [, key, value] = /^\s*(?:flyway\.)?(\w+)\s*=\s*(.*?)\s*$/.exec(line) ?? []
    const isOn = value?.toLowerCase() !== 'false'
    const isUtf8Encoding = key === 'encoding' && /^utf-?8$/i.test(value ?? '')
    if (key === 'executeInTransaction') configured.isTransactional = isOn
    else if (key === 'placeholderReplacement') configured.hasPlaceholders = isOn
    else if (key !== undefined && !isUtf8Encoding) {
      const problem = `sets ${quote(key)} at line ${at + 1}, which is not supported. Remove the line`
      findings.refuse(file.path, problem, at + 1)
    }
  }
  return configured
}

/** Refuses or skips an SQL file that is not a versioned, undo or repeatable migration. */
function reportOtherFile (file: ListedFile, findings: Findings): void {
  if (parsePrefix(file) === 'B') {
    findings.refuse(file.path, "is one of Flyway's baseline migrations, which are not supported. " +
      'Move it out if the V files that it replaces are all there, and otherwise rename it with V and remove those')
  } else if (CALLBACK.test(file.stem)) {
    findings.refuse(
      file.path,
      "is one of Flyway's callbacks, which are not supported. Move its statements to a migration, or move it out"
    )
  } else if (/^(?:\d|[VU]_?\d)/i.test(file.stem)) {
    findings.refuse(
      file.path,
      "lies among Flyway's migrations, and lacks their form. Name it as in V1.2__name.sql, or move it out"
    )
  } else {
    findings.skip(file, "its name lacks the form of Flyway's migrations, such as V1.2__name.sql")
  }
}

/** `files` are the SQL files and the modules, and `allFiles` is the whole listing. */
export async function readFlywayLayout (
  files: readonly ListedFile[],
  allFiles: readonly ListedFile[],
  findings: Findings
): Promise<Layout> {
  const getVersion = ({ stem }: ListedFile): string => findFlywayVersion(stem) ?? ''
  const indexByVersion = (prefix: string): Map<string, ListedFile> =>
    indexUniquely(files.filter((file) => parsePrefix(file) === prefix), getVersion, 'version', findings)
  const [ups, downs] = [indexByVersion('V'), indexByVersion('U')]
  const repeatables = files.filter((file) => REPEATABLE.test(file.stem) && isSql(file))
  for (const [version, { path, stem }] of downs) {
    findings.skipped.add(stem)
    if (!ups.has(version)) {
      findings.refuse(path, `has no V${version} migration to undo. Restore that file, or remove this one`)
    }
  }
  for (const file of files) {
    const isVersioned = ['V', 'U'].includes(parsePrefix(file) ?? '')
    if (!isVersioned && !repeatables.includes(file) && !isModule(file)) reportOtherFile(file, findings)
  }
  for (const { path, stem, extension } of allFiles) {
    if (!isFlywayName(stem) || !UNSUPPORTED_EXTENSIONS.includes(extension)) continue
    findings.refuse(
      path,
      'is a migration in a language that cannot be run here. Rewrite it as SQL, or as a JavaScript module'
    )
  }
  const getDescription = ({ stem }: ListedFile): string => stem.slice(3).replaceAll('_', ' ')
  const versionedSources = [...ups]
    .sort(([a], [b]) => compareVersions(a, b))
    .map(([version, up]) => ({ name: up.stem, up, down: downs.get(version) }))
  const repeatableSources = [...indexUniquely(repeatables, getDescription, 'migration', findings)]
    .sort(([a], [b]) => compare(a, b))
    .map(([, up]) => ({ name: up.stem, up, isRepeatable: true }))
  const sources: MigrationSource[] = [...versionedSources, ...repeatableSources]
  const confFiles = allFiles.filter(({ extension }) => extension === 'conf')
  return {
    tool: 'flyway',
    sources: await Promise.all(sources.map(async (source) => await applyConfFile(source, confFiles, findings)))
  }
}
