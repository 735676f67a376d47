// Compiles a migration's SQL into steps that can run in any tenant's schema. Migrations are written as if the app had
// a database to itself, so where tenants share a database, `public` has to become the tenant's schema.
//
// This file is the entry point of rewrite/. The other files, in the order in which a script meets them:
// - dialect.ts is the input: the isolation mode and what is known about the database. It includes an inventory.ts of
//   what each folder creates, from which name-resolver.ts decides whose object a name means.
// - commands.ts splits statements, DO blocks and function bodies into commands. targets.ts finds the objects that a
//   command creates, changes or drops.
// - rewriter.ts visits every command. It asks adaptations.ts whether to skip or wrap the command, and refusals.ts and
//   warnings.ts what is wrong with it. It collects edits from redirects.ts (names), search-path.ts,
//   catalogue-queries.ts and string-redirects.ts (the strings that string-classifier.ts takes for names or SQL).
// - template.ts and steps.ts turn the edits into a function of the schema's name, so that a script is parsed once for
//   all tenants. parts.ts and committing.ts decide where the script commits.
import { printable, quote } from '../../../shared/text.js'
import { isNonTransactional } from '../../sql/kinds.js'
import { getLineNumber } from '../files/text.js'
import { badMigrations, fileProblem, type MigrationProblem } from '../problems.js'
import type { Migration, Script, Step } from '../script.js'
import { isDump } from './adaptations.js'
import { iterateScript } from './commands.js'
import { findCommittingCode } from './committing.js'
import type { Dialect } from './dialect.js'
import { buildInventory } from './inventory.js'
import { NameResolver } from './name-resolver.js'
import { PartSplitter } from './parts.js'
import { OPENS_SHARED_ROWS } from './refusals.js'
import { Rewriter, type Diagnostic } from './rewriter.js'
import { toStepTemplate, type StepTemplate } from './steps.js'

/** A script that has been checked and rewritten, and lacks only the name of a schema. */
export interface Compiled {
  /** What keeps the script from running. */
  readonly problems: readonly MigrationProblem[]
  /** Statements that will run, but may not do what their author meant. */
  readonly warnings: readonly MigrationProblem[]
  /** Renders the steps for one schema. It only joins strings, so it is cheap. Throws if there are problems. */
  renderSteps (schema: string): Step[]
}

type MigrationInfo = Pick<Migration, 'name' | 'isPerTenant'>

interface CacheEntry {
  readonly key: string
  /** Holds the facts about names that the compilation relied on. */
  readonly names: NameResolver
  readonly compiled: Compiled
}

/** Per script: three modes, each before and after the extensions are known, and room for a folder that grows. */
const MAX_CACHED = 12
const MAX_EXCERPT_LENGTH = 400
const PER_TENANT_IN_CENTRAL =
  "is marked per-tenant, and is in a folder that runs as no tenant. Move it to the tenants' migrations"
const cache = new WeakMap<Script, CacheEntry[]>()

/** Sorts the diagnostics by position, and gives each a message that quotes the SQL and names its line. */
function toProblems (
  migrationName: string,
  script: Script,
  verb: string,
  diagnostics: readonly Diagnostic[]
): MigrationProblem[] {
  let previousOffset = 0
  let line = 1
  return diagnostics.toSorted((a, b) => a.offset - b.offset).map(({ tokens, text, offset }) => {
    // Count on from the previous diagnostic, so that a long script is scanned only once.
    line += getLineNumber(script.text.slice(previousOffset, offset), Infinity) - 1
    previousOffset = offset
    const [first, last] = [tokens[0], tokens.at(-1)]
    const length = first === undefined || last === undefined ? 0 : last.start + last.text.length - first.start
    const excerpt = script.text.slice(offset, offset + Math.min(length, MAX_EXCERPT_LENGTH)).replace(/\s+/g, ' ')
    const location = `at line ${line} of ${printable(script.path)}`
    const message = `Migration ${quote(migrationName)} ${verb} ${quote(excerpt)} ${location}. ${text}`
    return { path: script.path, line, message }
  })
}

function compileUncached (migration: MigrationInfo, script: Script, dialect: Dialect, names: NameResolver): Compiled {
  const { name, isPerTenant = false } = migration
  const rewriter = new Rewriter(dialect, names, {
    isDump: isDump(script.text),
    isPerTenant,
    inventory: buildInventory([script])
  })
  const parts = new PartSplitter(script.isTransactional)
  const templates: StepTemplate[] = []
  for (const statement of iterateScript(script)) {
    if (parts.readTransactionControl(statement)) continue
    const rewritten = rewriter.rewrite(statement.tokens, statement.sql)
    if (rewritten.adaptation === 'skip') continue
    const committing = findCommittingCode(statement, names)
    if (committing?.changesAccess === true && dialect.mode === 'row') {
      parts.refusals.push({ tokens: statement.tokens, text: OPENS_SHARED_ROWS })
    }
    parts.addStep(statement, rewritten.targets, isNonTransactional(statement) || committing !== undefined)
    templates.push(toStepTemplate(statement, rewritten, committing?.tablesUsed))
  }
  const partRefusals = parts.refusals.map((refusal) => ({ ...refusal, offset: refusal.tokens[0]?.start ?? 0 }))
  const problems = toProblems(name, script, 'cannot run', [...rewriter.refusals, ...partRefusals])
  if (isPerTenant && dialect.mode === 'central' && script.moduleExport === undefined) {
    problems.push(fileProblem(script.path, PER_TENANT_IN_CENTRAL))
  }
  const partNumbers = parts.listPartNumbers()
  return {
    problems,
    warnings: toProblems(name, script, 'has', rewriter.warnings),
    renderSteps (schema) {
      if (problems.length > 0) throw badMigrations(problems)
      return templates.map((template, index) => template(schema, partNumbers[index] ?? 0))
    }
  }
}

/**
 * Checks and rewrites one of a migration's scripts. The result is cached, and the script is parsed again only if the
 * dialect's settings, or the facts about a name that the script uses, have changed.
 */
export function compile (migration: MigrationInfo, script: Script, dialect: Dialect): Compiled {
  const { name, isPerTenant } = migration
  const { mode, sharedSchemas, rowSchema, own, isTrial } = dialect
  const key = JSON.stringify([name, isPerTenant, mode, sharedSchemas, rowSchema, isTrial, [...own.schemas]])
  const entries = cache.get(script) ?? []
  const cached = entries.find((entry) => entry.key === key && entry.names.isValidFor(dialect))
  if (cached !== undefined) return cached.compiled
  const names = new NameResolver(dialect)
  const compiled = compileUncached(migration, script, dialect, names)
  cache.set(script, [{ key, names, compiled }, ...entries].slice(0, MAX_CACHED))
  return compiled
}
