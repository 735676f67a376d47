// Reads CREATE EXTENSION. Where tenants share a database, extensions are installed once, before the migrations run.
import { identifier } from '../../../shared/postgres/quote.js'
import type { Token } from '../../sql/tokens.js'
import { Cursor, readName, toWord } from '../../sql/words.js'
import type { Extension } from '../script.js'
import type { Command } from './commands.js'

/** Returns `undefined` for any other command. */
export function parseExtension ({ tokens, isNested }: Command): Extension | undefined {
  const cursor = new Cursor(tokens)
  if (!cursor.take('create extension if not exists', 'create extension')) return undefined
  const name = readName(tokens[cursor.at++]) ?? ''
  cursor.take('with')
  const options = tokens.slice(cursor.at)
  const schemaAt = options.findIndex((token) => toWord(token) === 'schema')
  const [, schemaToken] = schemaAt === -1 ? [] : options.splice(schemaAt, 2)
  const writtenSchema = schemaAt === -1 ? 'public' : readName(schemaToken) ?? ''
  const schema = writtenSchema === 'public' ? undefined : writtenSchema
  const otherOptions = options.map(({ text }) => ` ${text}`).join('')
  const toSql = (defaultSchema: string): string =>
    `CREATE EXTENSION IF NOT EXISTS ${identifier(name)} SCHEMA ${identifier(schema ?? defaultSchema)}${otherOptions}`
  return { name, schema, isOptional: isNested, toSql }
}

/** Whether a piece of dynamic SQL is a whole CREATE EXTENSION IF NOT EXISTS, with nothing left to fill in. */
export function isCompleteCreateExtension (tokens: readonly Token[]): boolean {
  const cursor = new Cursor(tokens)
  if (!cursor.take('create extension if not exists')) return false
  const hasName = cursor.at < tokens.length
  const hasPlaceholderOrOpenQuote = tokens.some(({ kind, isClosed }) => kind === 'symbol' || !isClosed)
  const lacksLastValue = ['schema', 'version'].includes(toWord(tokens.at(-1)))
  return hasName && !hasPlaceholderOrOpenQuote && !lacksLastValue
}
