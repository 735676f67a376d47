import { quote } from '../../../shared/text.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, toNameOrString, toWord } from '../../sql/words.js'
import { listBareTables, type Command } from './commands.js'
import { isRedirected, type Dialect, type NameResolver } from './dialect.js'
import { isInPublic, type Target } from './targets.js'

const MOVE_ADVICE = 'Move it to the sharedMigrations or centralMigrations folder'
const DATABASE_MODE_ADVICE = "An app that keeps tenants' tables in several schemas is served by isolation: 'database'"

export const LEAVES_SEARCH_PATH =
  "The search path keeps a migration in its tenant's schema, so it must start with public. " +
  `Remove the statement, or write each name with its schema. ${DATABASE_MODE_ADVICE}`

export const OPENS_SHARED_ROWS =
  "It commits as it goes and changes who may read a table, so tenants could see each other's rows meanwhile. " +
  'Move that change out of it. Migrations run as the owner, whom policies do not bind'

export function describeCommonDependency (schema: string): string {
  return `All tenants share the schema ${quote(schema)}, and this would tie an object there to one tenant's tables. ` +
    `Define it with no schema. ${DATABASE_MODE_ADVICE}`
}

function listChangedSettings (tokens: readonly Token[]): Array<string | undefined> {
  const cursor = new Cursor(tokens)
  if (cursor.take('reset all', 'discard all')) return ['role']
  if (cursor.take('set', 'reset')) {
    if (cursor.take('session authorization')) return ['role']
    cursor.take('local', 'session')
    if (cursor.take('session authorization')) return ['role']
    return tokens[cursor.at + 1]?.text === '.' ? [] : [nameOf(tokens[cursor.at])?.toLowerCase()]
  }
  // A view or a function that calls set_config changes nothing while it is being made.
  if (cursor.take('create', 'alter')) return []
  return tokens.flatMap((token, at) =>
    tokens[at + 1]?.text === '(' && nameOf(token) === 'set_config'
      ? [toNameOrString(tokens[at + 2])?.toLowerCase()]
      : []
  )
}

function findSchemaOrExtensionRefusal ({ tokens }: Command, dialect: Dialect): string | undefined {
  const cursor = new Cursor(tokens)
  const verb = cursor.take('create schema', 'alter schema', 'drop schema', 'alter extension')
  if (verb === undefined) return undefined
  if (verb === 'alter extension') {
    return toWord(tokens[3]) === 'update'
      ? undefined
      : `Every tenant in the database shares the extension. ${MOVE_ADVICE}`
  }
  const isGuarded = cursor.take('if not exists', 'if exists') !== undefined
  const schemas = tokens.slice(cursor.at, verb === 'drop schema' ? undefined : cursor.at + 1).map(nameOf)
  if (schemas.includes('public')) {
    return "The schema public holds central tables and other tenants' rows. Remove the statement"
  }
  if (verb !== 'create schema' || isGuarded || dialect.target !== 'own') return undefined
  return (
    'Every tenant would share that schema, and the data in it. ' +
    ('Define tenant tables with no schema. ' +
      `If it holds none, add IF NOT EXISTS, or make it in the sharedMigrations folder. ${DATABASE_MODE_ADVICE}`)
  )
}

/** The schema of the command's first target, if that is one that all tenants of a database have in common. */
export function findCommonSchema ([target]: readonly Target[], dialect: Dialect): string | undefined {
  const own = ['public', 'pg_temp', ...dialect.target === 'rows' ? [dialect.rowSchema] : []]
  return target?.schema === undefined || own.includes(target.schema) ? undefined : target.schema
}

/** Why the command may not move one of the tenant's objects out of its schema. */
export function findMoveRefusal (targets: readonly Target[], dialect: Dialect): string | undefined {
  const [moved, ...after] = targets
  const schema = after[0]?.token === moved?.token ? findCommonSchema(after, dialect) : undefined
  if (moved === undefined || schema === undefined || findCommonSchema(targets, dialect) !== undefined) return undefined
  return (
    `All tenants share the schema ${quote(schema)}: ` +
    `only the first could move ${quote(moved.name)} there, and it would outlive a purge. ` +
    `Leave it in the tenant's schema. ${DATABASE_MODE_ADVICE}`
  )
}

function findCommonSchemaRefusal (
  { tokens, isNested }: Command,
  targets: readonly Target[],
  dialect: Dialect,
  names: NameResolver
): string | undefined {
  const schema = findCommonSchema(targets, dialect)
  const [target] = targets
  if (schema === undefined || target === undefined || target.action === 'leave') {
    return findMoveRefusal(targets, dialect)
  }
  const called = tokens.flatMap((token, at) =>
    toWord(tokens[at - 2]) === 'execute' && tokens[at + 1]?.text === '(' ? (nameOf(token) ?? []) : []
  )
  const parent = tokens.flatMap((token, at) =>
    ['of', 'like'].includes(toWord(tokens[at - 1])) ? (nameOf(token) ?? []) : []
  )
  const usesOwn = [...listBareTables(tokens), ...called, ...parent].some((name) => names.getFacts(name).made !== undefined)
  // The shared rows are migrated once, so there is no second tenant to clash with. A copy of their rows would still
  // escape a purge.
  if (dialect.target === 'rows') {
    const isTable = tokens.slice(0, 3).some((token) => toWord(token) === 'table') || toWord(tokens[0]) === 'select'
    const isCopy =
      isTable && usesOwn && target.action === 'create' && tokens.some((token) => toWord(token) === 'select')
    return isCopy ? describeCommonDependency(schema) : undefined
  }
  if (usesOwn) return describeCommonDependency(schema)
  const isIdempotent = isNested || /\b(?:if not exists|or replace)\b/.test(tokens.slice(0, 8).map(toWord).join(' '))
  if (target.action !== 'create' || isIdempotent) return undefined
  return (
    `All tenants share the schema ${quote(schema)}: ` +
    `only the first could create ${quote(target.name)} there, and it would outlive a purge. ` +
    `Define it with no schema, or move it to the sharedMigrations folder. ${DATABASE_MODE_ADVICE}`
  )
}

/** A change to a catalogue that picks its rows by name alone would reach those of every tenant. */
function writesEveryTenantsCatalogue (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (!cursor.take('update', 'delete from')) return false
  cursor.take('pg_catalog .')
  const isPinned = tokens.some((token) => /^(?:select|(?:to_)?reg(?:class|type|proc|namespace))$/.test(toWord(token)))
  return /^pg_(?:enum|class|attribute|constraint|type|index|proc|trigger)$/.test(toWord(tokens[cursor.at])) && !isPinned
}

/** Publications and event triggers belong to no schema. Adding a tenant's table to a publication is fine. */
function replacesDatabaseObject (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (cursor.take('create publication')) return cursor.seek('for') && !cursor.take('all tables')
  if (cursor.take('alter publication')) return toWord(tokens[3]) === 'set' && tokens[4]?.text !== '('
  return cursor.take('drop publication', 'create event trigger') !== undefined
}

/** Why the command may not run in a migration, with the cure. */
export function findRefusal (
  command: Command,
  targets: readonly Target[],
  dialect: Dialect,
  names: NameResolver
): string | undefined {
  const { tokens } = command
  const settings = listChangedSettings(tokens)
  if (settings.includes('role') || settings.includes('session_authorization')) {
    return 'Migrations run as the owner, with settings that must stay in place. Remove the statement'
  }
  if (toWord(tokens[0]) === 'copy' && tokens.some((token) => ['stdin', 'stdout'].includes(toWord(token)))) {
    return 'A migration has no input or output to copy. Use INSERT, as pg_dump --inserts does'
  }
  if (!command.isNested && tokens.some(({ text }) => text === '\\')) {
    return 'It has a command of psql, which is not SQL. Remove that line, or write out what it stands for'
  }
  if (
    !command.isNested &&
    new Cursor(tokens).take('create database', 'drop database') &&
    dialect.target !== 'central'
  ) {
    return "It would run once for every tenant. Remove the statement: each tenant's schema or database is made for it"
  }
  if (dialect.target === 'central') return undefined
  const shared = targets.find(
    (target) => target.kind === 'table' && isInPublic(target) && names.getFacts(target.name).isShared
  )
  if (shared !== undefined) {
    return (
      `All tenants share the table ${quote(shared.name)}. ` +
      `${MOVE_ADVICE}, and keep the table out of the tenant drizzle-kit config`
    )
  }
  if (!isRedirected(dialect)) return undefined
  if (dialect.target === 'own' && replacesDatabaseObject(tokens)) {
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
  return findSchemaOrExtensionRefusal(command, dialect) ?? findCommonSchemaRefusal(command, targets, dialect, names)
}

/** A per-tenant migration runs once for each tenant of the shared rows, as a role that owns no table. */
export function findPerTenantRefusal ({ tokens }: Command, targets: readonly Target[]): string | undefined {
  const verbs = [
    'create',
    'alter',
    'drop',
    'truncate',
    'grant',
    'revoke',
    'comment',
    'reindex',
    'vacuum',
    'cluster',
    'refresh'
  ]
  const isTemporary = targets.length > 0 && targets.every(({ schema }) => schema === 'pg_temp')
  if (isTemporary || (targets.length === 0 && !verbs.includes(toWord(tokens[0])))) return undefined
  return (
    'A per-tenant migration runs as the tenant, and may change only rows. ' +
    'Move the statement to a migration without that marker'
  )
}
