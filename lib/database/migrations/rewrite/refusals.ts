// The commands that a migration may not run. A refusal is a message that gives the reason and says how to fix it.
import { quote } from '../../../shared/text.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, readName, toNameOrString, toWord } from '../../sql/words.js'
import type { Command } from './commands.js'
import { DATABASE_MODE_ADVICE, findCommonSchemaRefusal } from './common-schemas.js'
import { isRedirected, type Dialect } from './dialect.js'
import type { NameResolver } from './name-resolver.js'
import { isInPublic, type Target } from './targets.js'

const MOVE_ADVICE = 'Move it to the sharedMigrations or centralMigrations folder'
/** Commands with these verbs need more rights than a tenant's role has. */
const OWNER_ONLY_VERBS = [
  'create', 'alter', 'drop', 'truncate', 'grant', 'revoke', 'comment', 'reindex', 'vacuum', 'cluster', 'refresh'
]

export const LEAVES_SEARCH_PATH =
  "The search path keeps a migration in its tenant's schema, so it must start with public. " +
  `Remove the statement, or write each name with its schema. ${DATABASE_MODE_ADVICE}`

export const OPENS_SHARED_ROWS =
  "It commits as it goes and changes who may read a table, so tenants could see each other's rows meanwhile. " +
  'Move that change out of it. Migrations run as the owner, whom policies do not bind'

/** The names of the built-in settings that the command changes. Anything that can change the role counts as `role`. */
function listChangedSettings (tokens: readonly Token[]): Array<string | undefined> {
  const cursor = new Cursor(tokens)
  if (cursor.take('reset all', 'discard all')) return ['role']
  if (cursor.take('set', 'reset')) {
    if (cursor.take('session authorization')) return ['role']
    cursor.take('local', 'session')
    if (cursor.take('session authorization')) return ['role']
    return tokens[cursor.at + 1]?.text === '.' ? [] : [readName(tokens[cursor.at])?.toLowerCase()]
  }
  // An SQL view or a function that calls set_config changes nothing while it is being created.
  if (cursor.take('create', 'alter')) return []
  return tokens.flatMap((token, at) => {
    const callsSetConfig = tokens[at + 1]?.text === '(' && readName(token) === 'set_config'
    return callsSetConfig ? [toNameOrString(tokens[at + 2])?.toLowerCase()] : []
  })
}

function findSchemaOrExtensionRefusal ({ tokens }: Command, dialect: Dialect): string | undefined {
  const cursor = new Cursor(tokens)
  const verb = cursor.take('create schema', 'alter schema', 'drop schema', 'alter extension')
  if (verb === undefined) return undefined
  if (verb === 'alter extension') {
    if (toWord(tokens[3]) === 'update') return undefined
    return `Every tenant in the database shares the extension. ${MOVE_ADVICE}`
  }
  const isGuarded = cursor.take('if not exists', 'if exists') !== undefined
  const schemas = tokens.slice(cursor.at, verb === 'drop schema' ? undefined : cursor.at + 1).map(readName)
  if (schemas.includes('public')) {
    return "The schema public holds central tables and other tenants' rows. Remove the statement"
  }
  if (verb !== 'create schema' || isGuarded || dialect.mode !== 'schema') return undefined
  return (
    'Every tenant would share that schema, and the data in it. Define tenant tables with no schema. ' +
    `If it holds none, add IF NOT EXISTS, or make it in the sharedMigrations folder. ${DATABASE_MODE_ADVICE}`
  )
}

/** A change to a catalogue that picks its rows by name alone would reach the rows of every tenant. */
function writesEveryTenantsCatalogue (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (!cursor.take('update', 'delete from')) return false
  cursor.take('pg_catalog .')
  if (!/^pg_(?:enum|class|attribute|constraint|type|index|proc|trigger)$/.test(toWord(tokens[cursor.at]))) return false
  // A subquery or a cast such as ::regclass is resolved in the tenant's schema, and so picks only the tenant's rows.
  return !tokens.some((token) => /^(?:select|(?:to_)?reg(?:class|type|proc|namespace))$/.test(toWord(token)))
}

/**
 * Publications and event triggers belong to the database and not to a schema, so each tenant's would clash with the
 * previous tenant's. Adding a tenant's table to a publication is fine.
 */
function replacesDatabaseObject (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (cursor.take('create publication')) return cursor.seek('for') && !cursor.take('all tables')
  if (cursor.take('alter publication')) return toWord(tokens[3]) === 'set' && tokens[4]?.text !== '('
  return cursor.take('drop publication', 'create event trigger') !== undefined
}

/** The refusals that apply to every folder of migrations. */
function findGeneralRefusal ({ tokens, isNested }: Command): string | undefined {
  const settings = listChangedSettings(tokens)
  if (settings.includes('role') || settings.includes('session_authorization')) {
    return 'Migrations run as the owner, with settings that must stay in place. Remove the statement'
  }
  if (toWord(tokens[0]) === 'copy' && tokens.some((token) => ['stdin', 'stdout'].includes(toWord(token)))) {
    return 'A migration has no input or output to copy. Use INSERT, as pg_dump --inserts does'
  }
  if (!isNested && tokens.some(({ text }) => text === '\\')) {
    return 'It has a command of psql, which is not SQL. Remove that line, or write out what it stands for'
  }
  return undefined
}

/** The refusals that apply to the tenants' folder, in every isolation mode. */
function findTenantFolderRefusal (
  { tokens, isNested }: Command,
  targets: readonly Target[],
  names: NameResolver
): string | undefined {
  if (!isNested && new Cursor(tokens).take('create database', 'drop database')) {
    return "It would run once for every tenant. Remove the statement: each tenant's schema or database is made for it"
  }
  const shared = targets.find(
    (target) => target.kind === 'table' && isInPublic(target) && names.getFacts(target.name).isShared
  )
  if (shared === undefined) return undefined
  return (
    `All tenants share the table ${quote(shared.name)}. ` +
    `${MOVE_ADVICE}, and keep the table out of the tenant drizzle-kit config`
  )
}

/** The refusals that apply where tenants share a database. */
function findSharedDatabaseRefusal (command: Command, dialect: Dialect): string | undefined {
  const { tokens } = command
  if (dialect.mode === 'schema' && replacesDatabaseObject(tokens)) {
    return (
      "A database has one of these for all its tenants, so each tenant's would clash with the last. " +
      `${MOVE_ADVICE}, or use isolation: 'database'`
    )
  }
  if (writesEveryTenantsCatalogue(tokens)) {
    return (
      "It would change every tenant's entries in the catalogue. " +
      "Pick the object with a cast such as 'name'::regtype, or use ALTER"
    )
  }
  return findSchemaOrExtensionRefusal(command, dialect)
}

/** Returns the reason why the command may not run in a migration, or `undefined` if it may. */
export function findRefusal (
  command: Command,
  targets: readonly Target[],
  dialect: Dialect,
  names: NameResolver
): string | undefined {
  let refusal = findGeneralRefusal(command)
  if (dialect.mode === 'central') return refusal
  refusal ??= findTenantFolderRefusal(command, targets, names)
  if (!isRedirected(dialect)) return refusal
  refusal ??= findSharedDatabaseRefusal(command, dialect)
  return refusal ?? findCommonSchemaRefusal(command, targets, dialect, names)
}

/** A per-tenant migration runs once for each tenant, as a role that owns no table, so it may change only rows. */
export function findPerTenantRefusal ({ tokens }: Command, targets: readonly Target[]): string | undefined {
  const isAllowed = targets.length > 0
    ? targets.every(({ schema }) => schema === 'pg_temp')
    : !OWNER_ONLY_VERBS.includes(toWord(tokens[0]))
  if (isAllowed) return undefined
  return (
    'A per-tenant migration runs as the tenant, and may change only rows. ' +
    'Move the statement to a migration without that marker'
  )
}
