// Warnings about SQL that runs without an error, but may not do for a tenant what it did for an app with a database
// of its own.
import { quote } from '../../../shared/text.js'
import { readStringValue } from '../../sql/strings.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, toWord } from '../../sql/words.js'
import { readsCatalogue } from './catalogue-queries.js'
import { findRoutineName, type Command } from './commands.js'
import { findCommonSchema } from './common-schemas.js'
import { isRedirected, type Dialect } from './dialect.js'
import type { StringClassifier } from './string-classifier.js'
import type { Target } from './targets.js'

/** Commands that only a table's owner role may run. */
const NEEDS_OWNER_ROLE = /^\s*(?:create\s+(?!(?:local\s+)?temp)|alter\s|truncate\s|refresh\s+materialized\s)/i
const NAMES_PUBLIC = /^public(?:$|[.,])|\bpublic"?\.["\w]/
/** The strings in a command with one of these words are most likely data. */
const DATA_KEYWORDS = ['insert', 'update', 'delete', 'raise', 'create', 'alter', 'comment', 'using']

/** Whether the command is `REVOKE … ON FUNCTION … FROM PUBLIC`, or the like. */
function revokesRoutineFromPublic (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (!cursor.take('revoke') || !cursor.seek('on')) return false
  return cursor.take('function', 'procedure', 'routine', 'all functions') !== undefined && cursor.seek('public')
}

/** Checks a command that runs as part of the migration. */
export function findCommandWarning (
  { tokens }: Command,
  targets: readonly Target[],
  dialect: Dialect
): string | undefined {
  if (dialect.mode === 'central') return undefined
  if (revokesRoutineFromPublic(tokens)) {
    return (
      'Tenants run as a role, and not as the owner, so they can no longer call it. ' +
      "If the app does, grant it to the tenants' role"
    )
  }
  if (!isRedirected(dialect)) return undefined
  if (new Cursor(tokens).take('alter database')) {
    return (
      'All tenants share that database with the central tables, so it changes their settings too. ' +
      'Move it to the centralMigrations folder'
    )
  }
  const schema = findCommonSchema(targets, dialect)
  const isNewTable = targets[0]?.action === 'create' && targets[0].kind === 'table'
  return schema !== undefined && isNewTable
    ? `All tenants share the schema ${quote(schema)}, which is closed to them and outlives a purge`
    : undefined
}

/** Whether the command defines a trigger function that runs with the rights of whoever fires the trigger. */
function definesInvokerTrigger (tokens: readonly Token[]): boolean {
  if (findRoutineName(tokens) === undefined) return false
  const words = tokens.map(toWord).join(' ')
  return words.includes(' returns trigger ') && !words.includes(' security definer')
}

/** Warns of a trigger function that does what a tenant's role may not. `commands` are those of its body. */
export function findTriggerWarning (
  tokens: readonly Token[],
  commands: readonly Command[],
  classifier: StringClassifier
): string | undefined {
  if (!definesInvokerTrigger(tokens)) return undefined
  const commandStarts = commands.map((command) => command.tokens.slice(0, 4).map(toWord).join(' '))
  if (![...commandStarts, ...classifier.listDynamicSql()].some((text) => NEEDS_OWNER_ROLE.test(text))) return undefined
  return "Only a table's owner may do what this trigger does, and tenants run as a role, so their writes will fail. " +
    'Declare it SECURITY DEFINER, or set role: false'
}

/** Whether the command reads a catalogue, calls to_regclass or the like, or executes dynamic SQL. */
function mayUseStringsAsNames ({ tokens }: Command): boolean {
  return readsCatalogue(tokens) || tokens.some((token, at) => {
    const word = toWord(token)
    return word.startsWith('to_reg') || (word === 'execute' && toWord(tokens[at + 1]) !== 'function')
  })
}

/** Warns of a string in a DO block that seems to name the schema `public`, but that was classified as data. */
export function findStringWarning (commands: readonly Command[], classifier: StringClassifier): string | undefined {
  if (!commands.some(mayUseStringsAsNames)) return undefined
  const suspect = commands
    .filter(({ tokens }) => !tokens.some((token) => DATA_KEYWORDS.includes(toWord(token))))
    .flatMap(({ tokens }) => tokens)
    .find((token) => !classifier.strings.has(token) && NAMES_PUBLIC.test(readStringValue(token) ?? ''))
  if (suspect === undefined) return undefined
  return (
    `The string ${quote(readStringValue(suspect))} was taken for data, and left as it is. ` +
    'If it names the schema, use current_schema() for that'
  )
}
