// Gives the rows and the policies of a spare the id of the tenant that claims it. What has to change is listed when the
// spare is made, so that the claim takes one round trip.
import { identifier, literal } from '../../shared/postgres/quote.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { toOneStatement } from '../sql/statements.js'
import { OPEN_POLICY } from '../sql/system-tables.js'
import type { Spare } from './records.js'

interface TableName {
  readonly schema: string
  readonly name: string
}

export interface RelabelledTable extends TableName {
  /** Those whose default gives the tenant's id or the time. */
  readonly columns: ReadonlyArray<{ readonly name: string, readonly type: string, readonly expression: string }>
  /** `mode` is as in `pg_trigger.tgenabled`. */
  readonly triggers: ReadonlyArray<{ readonly name: string, readonly mode: 'O' | 'A' }>
}

/** This is a stored format. */
export interface Relabel {
  readonly tables: readonly RelabelledTable[]
  /** The tables that have the policy which opens them to one tenant id. */
  readonly policies: ReadonlyArray<TableName & { readonly condition: string }>
}

const PLAIN_TIME = /^(?:now\(\)|CURRENT_TIMESTAMP(?:\(\d\))?)$/

/** Rows that different migrations inserted keep their order in time, a millisecond apart. */
function buildNewValue (table: string, { name, type, expression }: RelabelledTable['columns'][number]): string {
  if (!PLAIN_TIME.test(expression) || !type.startsWith('timestamp')) return 'default'
  const column = identifier(name)
  const newestFirst = `(select array_agg(distinct ${column} order by ${column} desc) from only ${table})`
  return `${expression} - interval '1 ms' * (array_position(${newestFirst}, ${column}) - 1)`
}

function buildUpdate (table: RelabelledTable): string {
  const name = toQualifiedName(table)
  const values = table.columns.map((column) => `${identifier(column.name)} = ${buildNewValue(name, column)}`)
  return `update only ${name} set ${values.join(', ')}`
}

/** For a transaction that has the tenant's id and the spare's search path. The app's triggers do not fire. */
export function buildRelabelSql ({ id, relabel }: Spare, tenantId: string): string[] {
  if (relabel === null) return []
  const triggers = relabel.tables.flatMap((table) => table.triggers.map(({ name, mode }) =>
    ({ alter: `alter table only ${toQualifiedName(table)}`, name: identifier(name), isAlways: mode === 'A' })))
  return [
    'set constraints all immediate',
    ...triggers.map(({ alter, name }) => `${alter} disable trigger ${name}`),
    toOneStatement(relabel.tables.map(buildUpdate)),
    ...triggers.map(({ alter, name, isAlways }) => `${alter} enable ${isAlways ? 'always ' : ''}trigger ${name}`),
    ...relabel.policies.map(({ condition, ...table }) => `alter policy ${OPEN_POLICY} on ${toQualifiedName(table)}
      using (${condition.replace(literal(id), () => literal(tenantId))})`)
  ]
}
