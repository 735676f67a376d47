import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, nameOrStringOf, wordOf } from '../../sql/words.js'
import { quote } from '../../util/text.js'
import type { Command } from './commands.js'
import { isInPublic, type Target } from './targets.js'
import type { Dialect } from '../script.js'

const ELSEWHERE = 'Move it to the sharedMigrations or centralMigrations folder'

export function isRedirected ({ target }: Dialect): boolean {
  return target === 'own' || target === 'rows'
}

function settingsChangedBy (tokens: readonly Token[]): Array<string | undefined> {
  const cursor = new Cursor(tokens)
  if (cursor.take('reset all', 'discard all')) return ['role']
  if (cursor.take('set', 'reset')) {
    if (cursor.take('session authorization')) return ['role']
    cursor.take('local', 'session')
    if (cursor.take('session authorization')) return ['role']
    if (cursor.take('schema')) return ['search_path']
    return tokens[cursor.at + 1]?.text === '.' ? [] : [nameOf(tokens[cursor.at])?.toLowerCase()]
  }
  // A view or a function that calls set_config changes nothing while it is being made.
  if (cursor.take('create', 'alter')) return []
  return tokens.flatMap((token, at) => tokens[at + 1]?.text === '(' && nameOf(token) === 'set_config' ? [nameOrStringOf(tokens[at + 2])?.toLowerCase()] : [])
}

function objectionInSharedDatabase ({ tokens, isNested }: Command, dialect: Dialect): string | undefined {
  const cursor = new Cursor(tokens)
  const verb = cursor.take('create schema', 'alter schema', 'drop schema', 'create extension', 'alter extension', 'drop extension')
  if (verb === undefined) return undefined
  if (verb === 'alter extension') return wordOf(tokens[3]) === 'update' ? undefined : `Every tenant in the database shares the extension. ${ELSEWHERE}`
  if (verb.endsWith('extension')) return isNested ? 'Every tenant in the database shares the extension. Take the statement out of its DO block' : undefined
  const isGuarded = cursor.take('if not exists', 'if exists') !== undefined
  const schemas = tokens.slice(cursor.at, verb === 'drop schema' ? undefined : cursor.at + 1).map(nameOf)
  if (schemas.includes('public')) return "The schema public holds central tables and other tenants' rows. Remove the statement"
  if (verb !== 'create schema' || isGuarded || dialect.target !== 'own') return undefined
  return 'Every tenant would share that schema, and the data in it. Define tenant tables with no schema, or make it in the sharedMigrations folder'
}

/** Why the command may not run in a migration, with the cure. */
export function objectionTo (command: Command, targets: readonly Target[], dialect: Dialect): string | undefined {
  const settings = settingsChangedBy(command.tokens)
  if (settings.includes('role') || settings.includes('session_authorization')) {
    return 'Migrations run as the owner, with settings that must stay in place. Remove the statement'
  }
  const cursor = new Cursor(command.tokens)
  if (cursor.take('copy') && command.tokens.some((token) => ['stdin', 'stdout'].includes(wordOf(token)))) {
    return 'A migration has no input or output to copy. Use INSERT'
  }
  if (dialect.target === 'central') return undefined
  const shared = targets.find((target) => target.kind === 'table' && isInPublic(target) && dialect.sharedTables.has(target.name))
  if (shared !== undefined) {
    return `All tenants share the table ${quote(shared.name)}. ${ELSEWHERE}, and keep the table out of the tenant drizzle-kit config`
  }
  if (!isRedirected(dialect)) return undefined
  if (settings.includes('search_path')) return "The search path keeps a migration in its tenant's schema. Remove the statement"
  return objectionInSharedDatabase(command, dialect)
}
