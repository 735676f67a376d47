// What runs without an error, and may not do for a tenant what it did for an app with a database of its own.
import { quote } from '../../../shared/text.js'
import { stringValueOf } from '../../sql/strings.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, toWord } from '../../sql/words.js'
import { CatalogueQueries } from './catalogue-queries.js'
import { findRoutineName, type Command } from './commands.js'
import { isRedirected, type Dialect } from './dialect.js'
import { findCommonSchema } from './refusals.js'
import type { StringRoles } from './string-classifier.js'
import type { Target } from './targets.js'

const NEEDS_OWNER = /^\s*(?:create\s+(?!(?:local\s+)?temp)|alter\s|truncate\s|refresh\s+materialized\s)/i
const NAMES_PUBLIC = /^public(?:$|[.,])|\bpublic"?\.["\w]/

/** For a command that runs as part of the migration. */
export function findCommandWarning ({ tokens }: Command, targets: readonly Target[], dialect: Dialect): string | undefined {
  const cursor = new Cursor(tokens)
  if (dialect.target === 'central') return undefined
  if (
    cursor.take('revoke') &&
    cursor.seek('on') &&
    cursor.take('function', 'procedure', 'routine', 'all functions') &&
    cursor.seek('public')
  ) {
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

/** For a trigger's function, whose body has these commands. */
export function findTriggerWarning (
  tokens: readonly Token[],
  commands: readonly Command[],
  roles: StringRoles
): string | undefined {
  const words = tokens.map(toWord).join(' ')
  if (
    findRoutineName(tokens) === undefined ||
    !words.includes(' returns trigger ') ||
    words.includes(' security definer')
  ) {
    return undefined
  }
  const executed = [...roles.strings].flatMap(([token, { role }]) => role === 'sql' ? stringValueOf(token) ?? [] : [])
  const written = commands.map((command) => command.tokens.slice(0, 4).map(toWord).join(' '))
  if (![...written, ...executed].some((text) => NEEDS_OWNER.test(text))) return undefined
  return "Only a table's owner may do what this trigger does, and tenants run as a role, so their writes will fail. " +
    'Declare it SECURITY DEFINER, or set role: false'
}

/**
 * For a DO block that reads a catalogue or runs dynamic SQL: a string that looks like a schema's name, and was taken
 * for data.
 */
export function findStringWarning (commands: readonly Command[], roles: StringRoles): string | undefined {
  const isDynamic = commands.some(
    ({ tokens }) =>
      !new CatalogueQueries(tokens).isEmpty ||
      tokens.some(
        (token, at) =>
          toWord(token).startsWith('to_reg') || (toWord(token) === 'execute' && toWord(tokens[at + 1]) !== 'function')
      )
  )
  const isData = ({ tokens }: Command): boolean =>
    tokens.some((token) =>
      ['insert', 'update', 'delete', 'raise', 'create', 'alter', 'comment', 'using'].includes(toWord(token))
    )
  const left = commands.filter((command) => isDynamic && !isData(command)).flatMap(({ tokens }) => tokens)
    .find((token) => !roles.strings.has(token) && NAMES_PUBLIC.test(stringValueOf(token) ?? ''))
  return (
    left &&
    `The string ${quote(stringValueOf(left))} was taken for data, and left as it is. ` +
      'If it names the schema, use current_schema() for that'
  )
}
