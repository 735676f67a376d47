// Checks and rewrites a schema module's statements one at a time, as it sends them, by the rules for SQL files.
import { literal } from '../../../shared/postgres/quote.js'
import { printable, quote } from '../../../shared/text.js'
import type { Statement } from '../../sql/statements.js'
import { tokenize } from '../../sql/tokens.js'
import { badMigrations } from '../problems.js'
import type { Step } from '../script.js'
import { readsCatalogue } from './catalogue-queries.js'
import { findCommittingCode } from './committing.js'
import type { Dialect } from './dialect.js'
import type { Inventory } from './inventory.js'
import { NameResolver } from './name-resolver.js'
import { OPENS_SHARED_ROWS } from './refusals.js'
import { Rewriter } from './rewriter.js'
import { toStepTemplate } from './steps.js'
import { TargetReader } from './targets.js'

const NAMES_PUBLIC = /^"?public"?\./
const TAKES_OBJECT_NAME = /reg(?:class|type)|_sequence|(?:next|curr|set)val/i

/**
 * The rewriter sees only text. So a query whose values may name objects or settings, as those of Knex's `hasTable` do,
 * gets the values written into it. Returns `undefined` for any other statement.
 */
export function inlineNames ({ sql, tokens }: Statement, values: readonly unknown[]): string | undefined {
  if (values.length === 0 || !values.every((value) => value === null || typeof value === 'string')) return undefined
  const hasObjectName = values.some((value) => NAMES_PUBLIC.test(value ?? '')) && TAKES_OBJECT_NAME.test(sql)
  if (!hasObjectName && !readsCatalogue(tokens) && !/set_config/i.test(sql)) return undefined
  return [...tokenize(sql)].map(({ kind, text }) => {
    const value = kind === 'parameter' ? values[Number(text.slice(1)) - 1] : undefined
    return value === undefined ? text : value === null ? ' null' : ` ${literal(value)}`
  }).join('')
}

/** An instance serves one run of one module. */
export class ModuleStatements {
  readonly #name: string
  readonly #path: string
  /** Remembers the module's temporary tables from one statement to the next. */
  readonly #targetReader = new TargetReader()

  constructor (migrationName: string, path: string) {
    this.#name = migrationName
    this.#path = path
  }

  /** `created` is what the module has created so far. Returns `undefined` for a statement that is left out. */
  compile (statement: Statement, dialect: Dialect, created: Inventory, schema: string): Step | undefined {
    const names = new NameResolver(dialect)
    const facts = { isDump: false, isPerTenant: false, inventory: created }
    const rewriter = new Rewriter(dialect, names, facts, this.#targetReader)
    const rewritten = rewriter.rewrite(statement.tokens, statement.sql)
    const [refusal] = rewriter.refusals
    if (refusal !== undefined) throw this.refuse(statement.sql, refusal.text)
    if (rewritten.adaptation === 'skip') return undefined
    const committing = findCommittingCode(statement, names)
    if (committing?.changesAccess === true && dialect.mode === 'row') {
      throw this.refuse(statement.sql, OPENS_SHARED_ROWS)
    }
    return toStepTemplate(statement, rewritten, committing?.tablesUsed)(schema, 0)
  }

  /** `reason` includes the cure. */
  refuse (sql: string, reason: string): Error {
    const path = this.#path
    const excerpt = quote(sql.replace(/\s+/g, ' '))
    const message = `Migration ${quote(this.#name)} cannot run ${excerpt}, which ${printable(path)} sends. ${reason}`
    return badMigrations([{ path, message }])
  }
}
