// Statements that hold on the server where a folder was written or dumped, and need not on this one.
import { literal } from '../../sql/quote.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, nameOf, nameOrStringOf, wordOf } from '../../sql/words.js'
import type { Command } from './commands.js'
import { isRedirected, type Dialect, type Names } from './dialect.js'
import { isInPublic, type Target } from './targets.js'

/** Leave the statement out, or run it and let these conditions pass. */
export type Adaptation = 'skip' | { readonly tolerate: string }

const DUMP = /^-- PostgreSQL database (?:cluster )?dump|pg_catalog\.set_config\('search_path', '', false\)/im
const OTHER_LEDGERS = [
  '_prisma_migrations', 'schema_migrations', 'goose_db_version', 'gorp_migrations', 'flyway_schema_history', '__drizzle_migrations'
]
const NO_SUCH_ROLE = { tolerate: 'undefined_object or insufficient_privilege' }

export const isDump = (text: string): boolean => DUMP.test(text)

function onlyChangesOwner (tokens: readonly Token[]): boolean {
  const isLast = wordOf(tokens[0]) === 'alter' && wordOf(tokens.at(-3)) === 'owner' && wordOf(tokens.at(-2)) === 'to'
  return isLast && !['rename', 'column', 'attribute', 'constraint'].includes(wordOf(tokens.at(-4))) && !new Cursor(tokens).seek(',')
}

/** The other tool would have made its ledger before any migration ran. Here there is none to change. */
function changesOtherLedger (tokens: readonly Token[], targets: readonly Target[], names: Names): boolean {
  const cursor = new Cursor(tokens)
  const isWrite = cursor.take('insert into', 'update', 'delete from') !== undefined
  cursor.take('public .', '"public" .')
  const [target] = targets
  const changed = target?.action === 'change' && isInPublic(target) && targets.length === 1 ? target.name : undefined
  const name = isWrite ? nameOf(tokens[cursor.at]) : changed
  return name !== undefined && OTHER_LEDGERS.includes(name) && names.of(name).made === undefined
}

export function findAdaptation (
  { tokens, isNested }: Command, targets: readonly Target[], dialect: Dialect, names: Names, isInDump: boolean
): Adaptation | undefined {
  const cursor = new Cursor(tokens)
  // Extensions are installed once for the database, before the migrations.
  if (isRedirected(dialect) && cursor.take('create extension', 'drop extension', 'comment on extension')) return 'skip'
  const schema = cursor.take('create schema if not exists', 'create schema')
  if (schema !== undefined) {
    const isPublic = nameOf(tokens[cursor.at]) === 'public' && tokens.length <= cursor.at + 3
    return isPublic && (isRedirected(dialect) || schema === 'create schema') ? 'skip' : undefined
  }
  if (isNested) return undefined
  if (cursor.take('set client_encoding')) return /^utf-?8$/i.test(nameOrStringOf(tokens.at(-1)) ?? '') ? undefined : 'skip'
  // Postgres has this setting from version 17, whose pg_dump always writes it.
  if (cursor.take('set transaction_timeout')) return tokens.at(-1)?.text === '0' ? 'skip' : undefined
  if (onlyChangesOwner(tokens)) {
    const isOfPublic = cursor.take('alter schema') !== undefined && nameOf(tokens[2]) === 'public'
    return isInDump || (isOfPublic && isRedirected(dialect)) ? 'skip' : NO_SUCH_ROLE
  }
  if (isInDump && cursor.take('comment on extension')) return 'skip'
  if (isInDump && cursor.take('grant', 'revoke', 'alter default privileges')) return NO_SUCH_ROLE
  if (dialect.target === 'central') return undefined
  // Roles belong to the whole server, so only the first tenant can create one.
  if (cursor.take('create role', 'create user', 'create group') && wordOf(tokens[2]) !== 'mapping') {
    return { tolerate: 'duplicate_object or unique_violation' }
  }
  return changesOtherLedger(tokens, targets, names) ? 'skip' : undefined
}

export function tolerating (conditions: string, sql: string): string {
  return `do ${literal(`begin ${sql}; exception when ${conditions} then null; end`)}`
}
