// Parses one SQL file: its sections, its `-- tenancy:` markers and its checksum.
import { quote } from '../../../shared/text.js'
import { tokenize, type Token, type TokenKind } from '../../sql/tokens.js'
import { badMigrations, fileProblem, type MigrationProblem } from '../problems.js'
import type { Migration, Script, Tool } from '../script.js'
import { computeChecksum } from './checksum.js'
import { stripPsqlInput } from './psql.js'
import { splitSections, type ReportProblem } from './sections.js'
import { completeTenantForeignKeys } from './tenant-foreign-keys.js'
import { getLineNumber, startsLine } from './text.js'

/** The part of a migration that comes from the content of its SQL file. */
export interface SqlFile extends Omit<Migration, 'name' | 'isRepeatable'> {
  /** The tool whose section markers the file has. */
  readonly tool: Tool | undefined
}

const COMMENT = /^(?:--+|\/\*)\s*(.*?)\s*(?:\*\/)?$/s
const NO_TRANSACTION = /^tenancy\s*:\s*no[\s_-]*transaction$/i
const PER_TENANT = /^tenancy[\s:]+per[\s_-]*tenant([\s,]+existing[\s_-]*only)?$/i
/** A mistyped marker is refused. Ignoring it would run the file as the owner role, over every tenant's rows. */
const MISTYPED_PER_TENANT = /^tenancy:(?:\S*tenant\S*(?: \S+)?|\s+(?:per|each|every)[_-]?tenants?)$/i
const LOOKS_LIKE_SPACE = /[\s\u200b]/
const UNCLOSED_NAMES: Partial<Record<TokenKind, string>> = { comment: 'comment', quoted: 'quoted name' }

/** Returns the text's comments. On the way, it reports the tokens that Postgres would misread. */
function scanForComments (text: string, report: ReportProblem): Token[] {
  const comments: Token[] = []
  for (const token of tokenize(text)) {
    if (!token.isClosed) {
      const what = UNCLOSED_NAMES[token.kind] ?? 'string'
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

interface TenancyMarkers {
  readonly isTransactional: boolean
  /** The per-tenant marker's text, and its `existing-only` suffix with the separator before that. */
  readonly perTenant: { readonly text: string, readonly existingOnly: string | undefined } | undefined
}

function parseTenancyMarkers (comments: readonly Token[], report: ReportProblem): TenancyMarkers {
  let isTransactional = true
  let perTenant: TenancyMarkers['perTenant']
  for (const token of comments) {
    if (!/tenancy/i.test(token.text)) continue
    const marker = COMMENT.exec(token.text)?.[1] ?? ''
    const perTenantMatch = PER_TENANT.exec(marker)
    if (NO_TRANSACTION.test(marker)) isTransactional = false
    else if (perTenantMatch !== null) perTenant = { text: perTenantMatch[0], existingOnly: perTenantMatch[1] }
    else if (MISTYPED_PER_TENANT.test(marker)) {
      report(token, (line) =>
        `has ${quote(token.text)} at line ${line}. Write "-- tenancy:per-tenant", and after it only "existing-only"`)
    }
  }
  return { isTransactional, perTenant }
}

/**
 * Adding `existing-only` is the fix when a new tenant cannot run an old migration, so it must not change the checksum.
 */
function stripExistingOnly (text: string, perTenant: TenancyMarkers['perTenant']): string {
  if (perTenant?.existingOnly === undefined) return text
  return text.replace(perTenant.text, perTenant.text.replace(perTenant.existingOnly, ''))
}

/** Throws one error with all the problems that can be found without looking at other files. */
export function parseSqlFile (path: string, source: string): SqlFile {
  const text = stripPsqlInput(source)
  const problems: MigrationProblem[] = []
  const report: ReportProblem = (token, describe) => {
    const line = getLineNumber(text, token.start)
    problems.push(fileProblem(path, describe(line), line))
  }
  const comments = scanForComments(text, report)
  const sections = splitSections(text, comments.filter(({ start }) => startsLine(text, start)), report)
  const { isTransactional, perTenant } = parseTenancyMarkers(comments, report)
  if (problems.length > 0) throw badMigrations(problems)

  const toScript = (section: Omit<Script, 'path'>): Script => ({
    path,
    text: completeTenantForeignKeys(section.text),
    isTransactional: isTransactional && section.isTransactional
  })
  return {
    tool: sections?.tool,
    checksum: computeChecksum(stripExistingOnly(sections?.checksummed ?? source, perTenant)),
    ...sections !== undefined && { fileChecksum: computeChecksum(source) },
    up: toScript(sections?.up ?? { text, isTransactional }),
    down: sections?.down && toScript(sections.down),
    ...perTenant !== undefined && { isPerTenant: true, skipsNewTenants: perTenant.existingOnly !== undefined }
  }
}
