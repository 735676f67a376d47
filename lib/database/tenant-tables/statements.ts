// Pieces of SQL that several steps of the conversion write. No name has a schema, so that it suits every mode.
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { Table } from './catalogue.js'

export const alterTable = (table: Table, action: string): string => `alter table ${identifier(table.name)} ${action}`

export const listColumns = (names: readonly string[]): string => `(${names.map(identifier).join(', ')})`

export const addConstraint = (table: Table, name: string, definition: string): string =>
  alterTable(table, `add constraint ${identifier(name)} ${definition}`)

export const dropConstraint = (table: Table, name: string): string =>
  alterTable(table, `drop constraint ${identifier(name)}`)

export function commentOnConstraint (table: Table, name: string, comment: string | null): string[] {
  if (comment === null) return []
  return [`comment on constraint ${identifier(name)} on ${identifier(table.name)} is ${literal(comment)}`]
}

export function buildDeferral ({ isDeferrable, isDeferred }: { isDeferrable: boolean, isDeferred: boolean }): string {
  return `${isDeferrable ? ' deferrable' : ''}${isDeferred ? ' initially deferred' : ''}`
}
