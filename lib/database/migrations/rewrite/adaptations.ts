// Skips or wraps the statements that worked on the server where a folder was written or dumped, but would fail or do
// harm here: changes of owner, new roles, extensions, another tool's ledger and the like.
import { identifier, literal } from '../../../shared/postgres/quote.js'
import { OPEN_POLICY } from '../../sql/system-tables.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, readName, toNameOrString, toWord } from '../../sql/words.js'
import type { Command } from './commands.js'
import { isRedirected, type Dialect } from './dialect.js'
import type { NameResolver } from './name-resolver.js'
import { isInPublic, type Target } from './targets.js'

/** Either leave the statement out, or run the SQL that a function builds from its text and the tenant's schema. */
export type Adaptation = 'skip' | ((sql: string, schema: string) => string)

const DUMP = /^-- PostgreSQL database (?:cluster )?dump|pg_catalog\.set_config\('search_path', '', false\)/im
const OTHER_LEDGERS = [
  '_prisma_migrations',
  'schema_migrations',
  'goose_db_version',
  'gorp_migrations',
  'flyway_schema_history',
  '__drizzle_migrations',
  'kysely_migration',
  'knex_migrations'
]

/** Wraps a statement in a DO block that ignores these error conditions. */
function ignoreErrors (conditions: string): Adaptation {
  return (sql) => `do ${literal(`begin ${sql}; exception when ${conditions} then null; end`)}`
}

const IGNORE_MISSING_ROLE = ignoreErrors('undefined_object or insufficient_privilege')
const IGNORE_EXISTING_ROLE = ignoreErrors('duplicate_object or unique_violation')

/** Analyzes the tables in the tenant's schema. In `public`, only those with row security are the tenants'. */
const ANALYZE_OWN_TABLES: Adaptation = (_sql, schema) => {
  const body = [
    'declare t pg_catalog.regclass; begin',
    '  for t in select c.oid from pg_catalog.pg_depend join pg_catalog.pg_class c ' +
      'on classid = c.tableoid and objid = c.oid',
    `    where refobjid = pg_catalog.to_regnamespace(${literal(identifier(schema))}) ` +
      "and refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass",
    `      and relkind in ('r', 'p', 'm') and (relrowsecurity or ${literal(schema)} <> 'public')`,
    "  loop execute 'analyze ' || t; end loop; end"
  ]
  return `do ${literal(body.join('\n'))}`
}

/** Whether the text was written by pg_dump. */
export const isDump = (text: string): boolean => DUMP.test(text)

/** Whether the command is `ALTER … OWNER TO role`, with no other action. */
function onlyChangesOwner (tokens: readonly Token[]): boolean {
  if (toWord(tokens[0]) !== 'alter' || toWord(tokens.at(-3)) !== 'owner' || toWord(tokens.at(-2)) !== 'to') return false
  const renamesSomethingCalledOwner = ['rename', 'column', 'attribute', 'constraint'].includes(toWord(tokens.at(-4)))
  const hasOtherActions = new Cursor(tokens).seek(',')
  return !renamesSomethingCalledOwner && !hasOtherActions
}

/** An ANALYZE or a VACUUM that names no table would process every tenant's tables, and do so once for each tenant. */
function coversWholeDatabase (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (!cursor.take('analyze', 'analyse', 'vacuum')) return false
  cursor.skipParentheses()
  while (cursor.take('full', 'freeze', 'verbose', 'analyze', 'analyse'));
  return cursor.at === tokens.length
}

/** The table in `public` that the command writes to, alters, comments on or grants rights on, if there is just one. */
function findAffectedTable (tokens: readonly Token[], targets: readonly Target[]): string | undefined {
  const cursor = new Cursor(tokens)
  const isWrite = cursor.take('insert into', 'update', 'delete from') !== undefined
  const hasOnClause = !isWrite && cursor.take('grant', 'revoke', 'comment') !== undefined && cursor.seek('on')
  cursor.take('table')
  cursor.take('public .', '"public" .')
  const isList = tokens[cursor.at + 1]?.text === ','
  if (isWrite || (hasOnClause && !isList)) return readName(tokens[cursor.at])
  const [target] = targets
  return targets.length === 1 && target?.action === 'change' && isInPublic(target) ? target.name : undefined
}

/** Another tool would have created its ledger before any migration ran. Here that table does not exist. */
function changesOtherLedger (tokens: readonly Token[], targets: readonly Target[], names: NameResolver): boolean {
  const name = findAffectedTable(tokens, targets)
  return name !== undefined && OTHER_LEDGERS.includes(name) && names.getFacts(name).own === undefined
}

/** Whether the command changes something that all the databases of a server share, other than by adding a role. */
function changesServer (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (cursor.take('grant', 'revoke')) {
    return !cursor.seek('on') || cursor.take('database', 'tablespace', 'parameter') !== undefined
  }
  if (cursor.take('reassign owned', 'drop owned', 'alter system', 'security label')) return true
  const verb = cursor.take('create', 'alter', 'drop', 'comment on')
  if (verb === undefined || cursor.take('user mapping')) return false
  if (cursor.take('database', 'tablespace', 'subscription')) return true
  return verb !== 'create' && cursor.take('role', 'user', 'group') !== undefined
}

/** Returns `undefined` if the command needs no adaptation, as most do not. */
export function findAdaptation (
  { tokens, isNested }: Command,
  targets: readonly Target[],
  dialect: Dialect,
  names: NameResolver,
  isInDump: boolean
): Adaptation | undefined {
  const cursor = new Cursor(tokens)
  if (dialect.isTrial === true && changesServer(tokens)) return 'skip'
  // A dump of a tenant's schema holds the policy that this package created for that particular tenant.
  if (cursor.take(`create policy ${OPEN_POLICY}`)) return 'skip'
  // Extensions are installed once for the database, before the migrations.
  if (isRedirected(dialect) && cursor.take('create extension', 'drop extension', 'comment on extension')) return 'skip'
  const createSchema = cursor.take('create schema if not exists', 'create schema')
  if (createSchema !== undefined) {
    // The schema public exists already. Only AUTHORIZATION and a role may follow its name.
    const createsOnlyPublic = readName(tokens[cursor.at]) === 'public' && tokens.length <= cursor.at + 3
    return createsOnlyPublic && (isRedirected(dialect) || createSchema === 'create schema') ? 'skip' : undefined
  }
  if (isNested) return undefined
  if (isRedirected(dialect) && coversWholeDatabase(tokens)) return ANALYZE_OWN_TABLES
  // It is too late to set this: the migration's transaction has already run a query, to take the ledger's lock.
  if (cursor.take('set transaction isolation level')) return 'skip'
  // The file has been decoded, and is sent as UTF-8 whatever encoding it was saved in.
  if (cursor.take('set client_encoding')) {
    return /^utf-?8$/i.test(toNameOrString(tokens.at(-1)) ?? '') ? undefined : 'skip'
  }
  // pg_dump 17 always writes this setting, and older servers do not know it.
  if (cursor.take('set transaction_timeout')) return tokens.at(-1)?.text === '0' ? 'skip' : undefined
  if (onlyChangesOwner(tokens)) {
    const altersPublicSchema = cursor.take('alter schema') !== undefined && readName(tokens[2]) === 'public'
    return isInDump || (altersPublicSchema && isRedirected(dialect)) ? 'skip' : IGNORE_MISSING_ROLE
  }
  if (isInDump && cursor.take('comment on extension')) return 'skip'
  if (isInDump && cursor.take('grant', 'revoke', 'alter default privileges')) return IGNORE_MISSING_ROLE
  // Roles belong to the whole server, so only the first tenant or database can create one.
  if (cursor.take('create role', 'create user', 'create group') && toWord(tokens[2]) !== 'mapping') {
    return IGNORE_EXISTING_ROLE
  }
  return changesOtherLedger(tokens, targets, names) ? 'skip' : undefined
}
