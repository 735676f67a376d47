// Finds the tables and columns that the user means by the names that were typed.
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { belongsToOtherLedger } from '../migrations/ledger/other-tools.js'
import { unquoteName } from '../sql/identifiers.js'
import { SCHEMA_LEDGER } from '../sql/system-tables.js'
import type { Catalogue, Table } from './catalogue.js'
import type { ConversionRequest, Source } from './types.js'

/** Beside the ledgers that the plugin can read. */
const FURTHER_LEDGERS = [SCHEMA_LEDGER, 'pgmigrations', 'SequelizeMeta', 'typeorm_metadata']

const isLedger = (name: string): boolean => belongsToOtherLedger(name) || FURTHER_LEDGERS.includes(name)

/** A shell removes the quotes of `"User"`, so letter case counts only if it tells two names apart. */
export function findByName<T extends { readonly name: string }> (items: readonly T[], typed: string): T | undefined {
  const wanted = unquoteName(typed)
  const similar = items.filter(({ name }) => name.toLowerCase() === wanted.toLowerCase())
  return items.find(({ name }) => name === typed) ?? similar.find(({ name }) => name === wanted) ??
    (similar.length === 1 ? similar[0] : undefined)
}

function requireTable ({ catalogue, missingTableAdvice }: Source, typed: string): Table {
  const tables = [...catalogue.tables.values()]
  const prefix = [catalogue.schema, 'public'].flatMap((schema) => [`${schema}.`, `"${schema}".`])
    .find((each) => typed.startsWith(each))
  const table = findByName(tables, typed) ?? findByName(tables, typed.slice(prefix?.length))
  if (table !== undefined) return table
  const message = findByName(catalogue.views, typed) === undefined
    ? `There is no table ${quote(typed)}. ${missingTableAdvice}`
    : `${quote(typed)} is a view. Name the tables that it reads`
  throw new TenancyError('INVALID', message)
}

/** Says why the table cannot be chosen, as the end of a sentence. */
function findObstacle ({ catalogue, reserved }: Source, table: Table): string | undefined {
  if (table.isPartition) {
    return `is a partition. Name its partitioned table, ${quote(catalogue.tables.get(table.root)?.name ?? '')}`
  }
  const reason = isLedger(table.name) ? 'is a ledger of migrations' : reserved.get(table.oid)
  return reason && `${reason}, so it cannot be a tenant table. Leave it out`
}

/** Prisma's implicit many-to-many tables have no model, so a user is unlikely to think of naming them. */
function isImplicitJoinTable ({ foreignKeys }: Catalogue, table: Table, chosen: ReadonlySet<Table>): boolean {
  return table.name.startsWith('_') && table.columns.map(({ name }) => name).join() === 'A,B' &&
    [...chosen].some(({ oid }) => foreignKeys.some((key) => key.table === table.oid && key.target === oid))
}

/** Returns the tables in the order of their names. */
export function chooseTables (source: Source, { tables, except }: ConversionRequest): Table[] {
  const excepted = except.map((name) => requireTable(source, name))
  const candidates = [...source.catalogue.tables.values()]
    .filter((table) => !excepted.includes(table) && findObstacle(source, table) === undefined)
  const named = new Set(tables === 'all' ? candidates : tables.map((name) => requireTable(source, name)))
  for (const table of named) {
    const obstacle = findObstacle(source, table) ?? (table.hasInheritance
      ? 'inherits from a table or is inherited from, which this command cannot convert. Leave it out'
      : undefined)
    if (obstacle !== undefined) throw new TenancyError('INVALID', `The table ${quote(table.name)} ${obstacle}`)
  }
  const chosen = candidates.filter((table) => named.has(table) || isImplicitJoinTable(source.catalogue, table, named))
  if (chosen.length > 0) return chosen
  throw new TenancyError('INVALID', `There are no tables to convert. ${source.missingTableAdvice}`)
}
