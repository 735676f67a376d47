// Statements that hold on the server where a folder was written or dumped, and need not on this one.
import { identifier, literal } from '../../../shared/postgres/quote.js'
import { OPEN_POLICY } from '../../sql/system-tables.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, toNameOrString, toWord } from '../../sql/words.js'
import type { Command } from './commands.js'
import { isRedirected, type Dialect, type NameResolver } from './dialect.js'
import { isInPublic, type Target } from './targets.js'

/** Leave the statement out, or run what the function makes of its text and the tenant's schema. */
export type Adaptation = 'skip' | ((sql: string, schema: string) => string)

const DUMP = /^-- PostgreSQL database (?:cluster )?dump|pg_catalog\.set_config\('search_path', '', false\)/im
const OTHER_LEDGERS = [
  '_prisma_migrations',
  'schema_migrations',
  'goose_db_version',
  'gorp_migrations',
  'flyway_schema_history',
  '__drizzle_migrations'
]

const ignoreErrors =
  (conditions: string): Adaptation =>
    (sql) =>
    `do ${literal(`begin ${sql}; exception when ${conditions} then null; end`)}`
const IGNORE_MISSING_ROLE = ignoreErrors('undefined_object or insufficient_privilege')

const ANALYZE_OWN_TABLES: Adaptation = (_sql, schema) =>
  `do ${literal(`declare t pg_catalog.regclass; begin
  for t in select c.oid from pg_catalog.pg_depend join pg_catalog.pg_class c on classid = c.tableoid and objid = c.oid
    where refobjid = pg_catalog.to_regnamespace(${literal(identifier(schema))}) and refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass
      and relkind in ('r', 'p', 'm') and (relrowsecurity or ${literal(schema)} <> 'public')
  loop execute 'analyze ' || t; end loop; end`)}`

export const isDump = (text: string): boolean => DUMP.test(text)

function onlyChangesOwner (tokens: readonly Token[]): boolean {
  const isLast = toWord(tokens[0]) === 'alter' && toWord(tokens.at(-3)) === 'owner' && toWord(tokens.at(-2)) === 'to'
  return (
    isLast &&
    !['rename', 'column', 'attribute', 'constraint'].includes(toWord(tokens.at(-4))) &&
    !new Cursor(tokens).seek(',')
  )
}

/** An ANALYZE or a VACUUM that names no table would work through those of every tenant, once for each. */
function coversWholeDatabase (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (!cursor.take('analyze', 'analyse', 'vacuum')) return false
  cursor.skipParentheses()
  while (cursor.take('full', 'freeze', 'verbose', 'analyze', 'analyse'));
  return cursor.at === tokens.length
}

/** The other tool would have made its ledger before any migration ran. Here there is none to change. */
function changesOtherLedger (tokens: readonly Token[], targets: readonly Target[], names: NameResolver): boolean {
  const cursor = new Cursor(tokens)
  const isWrite = cursor.take('insert into', 'update', 'delete from') !== undefined
  const isOnTable = !isWrite && cursor.take('grant', 'revoke', 'comment') !== undefined && cursor.seek('on')
  cursor.take('table')
  cursor.take('public .', '"public" .')
  const [target] = targets
  const changed = target?.action === 'change' && isInPublic(target) && targets.length === 1 ? target.name : undefined
  const name = isWrite || (isOnTable && tokens[cursor.at + 1]?.text !== ',') ? nameOf(tokens[cursor.at]) : changed
  return name !== undefined && OTHER_LEDGERS.includes(name) && names.getFacts(name).made === undefined
}

/** Whether it changes something that all the databases of a server share, other than by adding a role. */
function changesServer (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (cursor.take('grant', 'revoke')) {
    return !cursor.seek('on') || cursor.take('database', 'tablespace', 'parameter') !== undefined
  }
  if (cursor.take('reassign owned', 'drop owned', 'alter system', 'security label')) return true
  const verb = cursor.take('create', 'alter', 'drop', 'comment on')
  if (verb === undefined || cursor.take('user mapping')) return false
  return (
    cursor.take('database', 'tablespace', 'subscription', ...(verb === 'create' ? [] : ['role', 'user', 'group'])) !==
    undefined
  )
}

export function findAdaptation (
  { tokens, isNested }: Command, targets: readonly Target[], dialect: Dialect, names: NameResolver, isInDump: boolean
): Adaptation | undefined {
  const cursor = new Cursor(tokens)
  if (dialect.isTrial === true && changesServer(tokens)) return 'skip'
  // A dump of one of our own tenants holds the policy that was made for that tenant.
  if (cursor.take(`create policy ${OPEN_POLICY}`)) return 'skip'
  // Extensions are installed once for the database, before the migrations.
  if (isRedirected(dialect) && cursor.take('create extension', 'drop extension', 'comment on extension')) return 'skip'
  const schema = cursor.take('create schema if not exists', 'create schema')
  if (schema !== undefined) {
    const isPublic = nameOf(tokens[cursor.at]) === 'public' && tokens.length <= cursor.at + 3
    return isPublic && (isRedirected(dialect) || schema === 'create schema') ? 'skip' : undefined
  }
  if (isNested) return undefined
  if (isRedirected(dialect) && coversWholeDatabase(tokens)) return ANALYZE_OWN_TABLES
  // The transaction has begun by the time that a migration runs, and has taken the ledger's lock.
  if (cursor.take('set transaction isolation level')) return 'skip'
  if (cursor.take('set client_encoding')) {
    return /^utf-?8$/i.test(toNameOrString(tokens.at(-1)) ?? '') ? undefined : 'skip'
  }
  // Postgres has this setting from version 17, whose pg_dump always writes it.
  if (cursor.take('set transaction_timeout')) return tokens.at(-1)?.text === '0' ? 'skip' : undefined
  if (onlyChangesOwner(tokens)) {
    const isOfPublic = cursor.take('alter schema') !== undefined && nameOf(tokens[2]) === 'public'
    return isInDump || (isOfPublic && isRedirected(dialect)) ? 'skip' : IGNORE_MISSING_ROLE
  }
  if (isInDump && cursor.take('comment on extension')) return 'skip'
  if (isInDump && cursor.take('grant', 'revoke', 'alter default privileges')) return IGNORE_MISSING_ROLE
  // Roles belong to the whole server, so only the first tenant or database can create one.
  if (cursor.take('create role', 'create user', 'create group') && toWord(tokens[2]) !== 'mapping') {
    return ignoreErrors('duplicate_object or unique_violation')
  }
  return changesOtherLedger(tokens, targets, names) ? 'skip' : undefined
}
