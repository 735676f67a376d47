import { printable, quote } from '../../../shared/text.js'
import { findConcurrently } from '../../sql/kinds.js'
import { isSolo, type Statement } from '../../sql/statements.js'
import { Cursor, nameOf, toWord } from '../../sql/words.js'
import { getLineNumber } from '../files/text.js'
import { badMigrations, fileProblem, type MigrationProblem } from '../problems.js'
import type { Migration, Script, Step } from '../script.js'
import { isDump } from './adaptations.js'
import { unwrapDoBlock, hasCommit, describeCommittingCode, iterateScript, type CommittingCode } from './commands.js'
import { NameResolver, type Dialect } from './dialect.js'
import { buildInventory } from './inventory.js'
import { PartSplitter } from './parts.js'
import { OPENS_SHARED_ROWS } from './refusals.js'
import { Rewriter, type Remark, type Rewritten } from './rewriter.js'
import { replace, toTemplate } from './template.js'

export interface Compiled {
  /** What keeps the script from running. */
  readonly problems: readonly MigrationProblem[]
  /** What runs, and may not do what its author meant. */
  readonly warnings: readonly MigrationProblem[]
  /** Only joins strings, so it is cheap to call for every schema. Throws if there are problems. */
  stepsFor (schema: string): Step[]
}

type Named = Pick<Migration, 'name' | 'isPerTenant'>
type StepTemplate = (schema: string, part: number) => Step

interface CacheEntry {
  readonly key: string
  readonly names: NameResolver
  readonly compiled: Compiled
}

/** Three modes, each before and after the database's extensions are known, with room for a folder that grows. */
const MAX_CACHED = 12
const cache = new WeakMap<Script, CacheEntry[]>()

/** For a DO block or a call that commits as it goes: what it does, the procedures that it calls included. */
function findCommitting (statement: Statement, names: NameResolver): CommittingCode | undefined {
  if (statement.words[0] !== 'do' && statement.words[0] !== 'call') return undefined
  const commands = unwrapDoBlock(statement.tokens)
  const called = commands.flatMap(({ tokens }) => {
    const name = toWord(tokens[0]) === 'call' ? nameOf(tokens[tokens[2]?.text === '.' ? 3 : 1]) : undefined
    return name === undefined ? [] : names.getFacts(name).routine?.committing ?? []
  })
  if (called.length === 0 && !hasCommit(commands)) return undefined
  const all = [...called, describeCommittingCode(commands)]
  return {
    tablesUsed: all.flatMap(({ tablesUsed }) => tablesUsed),
    changesAccess: all.some(({ changesAccess }) => changesAccess)
  }
}

function settingOf ({ tokens, words }: Statement): Step['setsUntil'] {
  const cursor = new Cursor(tokens)
  if (cursor.take('set transaction', 'set constraints')) return undefined
  if (cursor.take('set', 'reset')) return words[1] === 'local' ? 'commit' : 'end'
  const isCall = cursor.take('select pg_catalog . set_config (', 'select set_config (') !== undefined
  if (!isCall || !cursor.seek(')') || cursor.at !== tokens.length) return undefined
  return toWord(tokens.at(-2)) === 'false' ? 'end' : 'commit'
}

function toStepTemplate (statement: Statement, rewritten: Rewritten, tablesUsed: Step['tablesUsed']): StepTemplate {
  const { edits, targets, adaptation, namesCentralTable } = rewritten
  const origin = statement.tokens[0]?.start ?? 0
  const template = toTemplate(statement.sql, origin, edits)
  const concurrently = findConcurrently(statement)
  const blocking =
    concurrently && toTemplate(statement.sql, origin, [...edits, replace(concurrently, concurrently, () => '')])
  const index = concurrently && targets.find(({ action }) => action === 'create')
  const prefix =
    namesCentralTable === true && statement.words[0] === 'create' ? 'set local check_function_bodies = off; ' : ''
  const setsUntil = settingOf(statement)
  const fixed = {
    isNonTransactional: isSolo(statement) || tablesUsed !== undefined,
    ...index !== undefined && { indexName: index.name },
    ...tablesUsed !== undefined && { tablesUsed },
    ...setsUntil !== undefined && { setsUntil },
    ...(['alter', 'do'].includes(statement.words[0] ?? '') &&
      /\badd\s+value\b/i.test(statement.sql) && { addsEnumValue: true })
  }
  return (schema, part) => {
    const sql = template({ schema, isForMark: false })
    return {
      sql: typeof adaptation === 'function' ? adaptation(sql, schema) : prefix + sql,
      markedSql: template({ schema, isForMark: true }),
      part,
      ...fixed,
      ...blocking !== undefined && { blockingSql: blocking({ schema, isForMark: false }) }
    }
  }
}

function describe (name: string, script: Script, verb: string, remarks: readonly Remark[]): MigrationProblem[] {
  let [offset, line] = [0, 1]
  return remarks.toSorted((a, b) => a.offset - b.offset).map(({ tokens, text, offset: next }) => {
    line += getLineNumber(script.text.slice(offset, next), Infinity) - 1
    offset = next
    const length = (tokens.at(-1)?.start ?? 0) + (tokens.at(-1)?.text.length ?? 0) - (tokens[0]?.start ?? 0)
    const sql = script.text.slice(offset, offset + Math.min(length, 400)).replace(/\s+/g, ' ')
    const message = `Migration ${quote(name)} ${verb} ${quote(sql)} at line ${line} of ${printable(script.path)}. ${text}`
    return { path: script.path, line, message }
  })
}

function compileAnew ({ name, isPerTenant = false }: Named, script: Script, dialect: Dialect, names: NameResolver): Compiled {
  const rewriter = new Rewriter(dialect, names, {
    isDump: isDump(script.text),
    isPerTenant,
    made: buildInventory([script])
  })
  const parts = new PartSplitter(script.isTransactional)
  const templates: StepTemplate[] = []
  for (const statement of iterateScript(script)) {
    if (parts.readTransactionControl(statement)) continue
    const rewritten = rewriter.rewrite(statement.tokens, statement.sql)
    if (rewritten.adaptation === 'skip') continue
    const committing = findCommitting(statement, names)
    if (committing?.changesAccess === true && dialect.target === 'rows') {
      parts.refusals.push({ tokens: statement.tokens, text: OPENS_SHARED_ROWS })
    }
    parts.addStep(statement, rewritten.targets, isSolo(statement) || committing !== undefined)
    templates.push(toStepTemplate(statement, rewritten, committing?.tablesUsed))
  }
  const ofParts = parts.refusals.map((objection) => ({ ...objection, offset: objection.tokens[0]?.start ?? 0 }))
  const problems = describe(name, script, 'cannot run', [...rewriter.objections, ...ofParts])
  if (isPerTenant && dialect.target === 'central' && script.moduleExport === undefined) {
    problems.push(
      fileProblem(
        script.path,
        "is marked per-tenant, and is in a folder that runs as no tenant. Move it to the tenants' migrations"
      )
    )
  }
  const numbers = parts.listPartNumbers()
  return {
    problems,
    warnings: describe(name, script, 'has', rewriter.warnings),
    stepsFor (schema) {
      if (problems.length > 0) throw badMigrations(problems)
      return templates.map((template, index) => template(schema, numbers[index] ?? 0))
    }
  }
}

/** Checks and rewrites one of a migration's scripts. It is parsed again only if something that it names has changed. */
export function compile (migration: Named, script: Script, dialect: Dialect): Compiled {
  const { target, sharedSchemas, rowSchema, made, isTrial } = dialect
  const key = JSON.stringify([
    migration.name,
    migration.isPerTenant,
    target,
    sharedSchemas,
    rowSchema,
    isTrial,
    [...made.schemas]
  ])
  const entries = cache.get(script) ?? []
  const known = entries.find((entry) => entry.key === key && entry.names.isValidFor(dialect))
  if (known !== undefined) return known.compiled
  const names = new NameResolver(dialect)
  const compiled = compileAnew(migration, script, dialect, names)
  cache.set(script, [{ key, names, compiled }, ...entries].slice(0, MAX_CACHED))
  return compiled
}
