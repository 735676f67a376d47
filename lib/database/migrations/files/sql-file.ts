import { quote } from '../../../shared/text.js'
import { tokenize, type Token } from '../../sql/tokens.js'
import { badMigrations, fileProblem, type MigrationProblem } from '../problems.js'
import type { Migration, Script, Tool } from '../script.js'
import { computeChecksum } from './checksum.js'
import { stripPsqlInput } from './psql.js'
import { splitSections, type ReportProblem } from './sections.js'
import { getLineNumber, startsLine } from './text.js'

/** What one SQL file says about itself. */
export interface SqlFile extends Omit<Migration, 'name' | 'isRepeatable'> {
  /** The tool whose section markers it has. */
  readonly tool: Tool | undefined
}

const COMMENT = /^(?:--+|\/\*)\s*(.*?)\s*(?:\*\/)?$/s
const NO_TRANSACTION = /^tenancy\s*:\s*no[\s_-]*transaction$/i
const PER_TENANT = /^tenancy[\s:]+per[\s_-]*tenant([\s,]+existing[\s_-]*only)?$/i
/** A marker that is nearly right must not let the file run as the owner, over every tenant's rows. */
const MISTYPED_PER_TENANT = /^tenancy:(?:\S*tenant\S*(?: \S+)?|\s+(?:per|each|every)[_-]?tenants?)$/i
const LOOKS_LIKE_SPACE = /[\s\u200b]/

/** Reports what Postgres would misread, and returns the comments. */
function scanForComments (text: string, report: ReportProblem): Token[] {
  const comments: Token[] = []
  for (const token of tokenize(text)) {
    if (!token.isClosed) {
      const what = token.kind === 'comment' ? 'comment' : token.kind === 'quoted' ? 'quoted name' : 'string'
      report(
        token,
        (line) =>
          `has a ${what} that starts at line ${line} and never ends. Close it, or look for a stray quote before it`
      )
    } else if (token.kind === 'comment') {
      comments.push(token)
    } else if (token.kind === 'word' && LOOKS_LIKE_SPACE.test(token.text)) {
      report(
        token,
        (line) =>
          `has a no-break or other special space at line ${line}, which Postgres reads as a letter. ` +
          'Type a plain space there'
      )
    }
  }
  return comments
}

/** Throws with all the problems that the text has on its own. */
export function parseSqlFile (path: string, source: string): SqlFile {
  const text = stripPsqlInput(source)
  const problems: MigrationProblem[] = []
  const report: ReportProblem = (token, describe) => {
    const line = getLineNumber(text, token.start)
    problems.push(fileProblem(path, describe(line), line))
  }
  const comments = scanForComments(text, report)
  const sections = splitSections(text, comments.filter(({ start }) => startsLine(text, start)), report)
  let isTransactional = true
  let perTenant: RegExpExecArray | null = null
  for (const token of comments) {
    const marker = /tenancy/i.test(token.text) ? COMMENT.exec(token.text)?.[1] ?? '' : ''
    if (NO_TRANSACTION.test(marker)) isTransactional = false
    else if (PER_TENANT.test(marker)) perTenant = PER_TENANT.exec(marker)
    else if (MISTYPED_PER_TENANT.test(marker)) {
      report(
        token,
        (line) =>
          `has ${quote(token.text)} at line ${line}. Write "-- tenancy:per-tenant", and after it only "existing-only"`
      )
    }
  }
  if (problems.length > 0) throw badMigrations(problems)

  const toScript = (section: Omit<Script, 'path'>): Script =>
    ({ path, text: section.text, isTransactional: isTransactional && section.isTransactional })
  // Adding existing-only is the cure when a new tenant cannot run an old migration, so it is no edit.
  const counted = sections?.checksummed ?? source
  const checksum = computeChecksum(
    perTenant?.[1] === undefined ? counted : counted.replace(perTenant[0], perTenant[0].replace(perTenant[1], ''))
  )
  return {
    tool: sections?.tool,
    checksum,
    ...sections !== undefined && { fileChecksum: computeChecksum(source) },
    up: toScript(sections?.up ?? { text, isTransactional }),
    down: sections?.down && toScript(sections.down),
    ...perTenant !== null && { isPerTenant: true, skipsNewTenants: perTenant[1] !== undefined }
  }
}
