// Puts the tenant column first in unique keys, and adds the indexes that policies and foreign keys need.
import { TenancyError } from '../../shared/errors.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { hashConstraintName } from '../sql/constraint-names.js'
import { tokenize } from '../sql/tokens.js'
import type { ForeignKey, Index, Table } from './catalogue.js'
import {
  addConstraint,
  alterTable,
  buildDeferral,
  commentOnConstraint,
  dropConstraint,
  listColumns
} from './statements.js'
import type { Plan, TenantTable } from './types.js'

const GENERATOR = /\bnextval\(|uuid\w*\(/
const DEFERRAL = / DEFERRABLE(?: INITIALLY DEFERRED)?$/

/** Values from a sequence or a UUID generator collide only when rows are copied, so such a primary key can stay. */
function isGeneratedKey ({ columns }: Table, index: Index): boolean {
  return index.kind === 'primary key' && columns.some((column) => index.columns.includes(column.name) && (
    (column.isComputed && column.default === null) || GENERATOR.test(column.default ?? '') ||
    (index.columns.length === 1 && column.type === 'uuid')
  ))
}

/** Whether the key spans all tenants, and so has to be made again with the tenant column. */
export function needsTenantColumn ({ tenantTables, movableKeys }: Plan, index: Index): boolean {
  const target = tenantTables.get(index.table)
  return target?.isChosen === true && index.kind !== 'index' && !index.columns.includes(target.column) &&
    (movableKeys || !isGeneratedKey(target.table, index))
}

/** Splits a definition around the parenthesis that opens its list of columns. */
function splitAtColumns (definition: string): [string, string] {
  const start = [...tokenize(definition)].find(({ text }) => text === '(')?.start ?? 0
  return [definition.slice(0, start), definition.slice(start + 1)]
}

function assertCanBeRebuilt (table: Table, { name, kind, method, dependentViews: [view] }: Index): void {
  const subject = `The key ${quote(name)} of the table ${quote(table.name)} needs the tenant column`
  if (view !== undefined) {
    throw new TenancyError(
      'UNSUPPORTED',
      `${subject}, but the view ${quote(view)} groups by that key. First list all of the view's columns in its GROUP BY`
    )
  }
  if (kind === 'exclude' && (method === 'hash' || method === 'spgist')) {
    throw new TenancyError('UNSUPPORTED', `${subject}, but a ${method} index has one column only. First make it gist`)
  }
}

/** The key keeps its name, which the app may use in ON CONFLICT, in later migrations and to tell errors apart. */
function rebuildKey ({ table, column }: TenantTable, index: Index): string[] {
  assertCanBeRebuilt(table, index)
  const { kind, comment } = index
  const name = identifier(index.name)
  const [head, tail] = splitAtColumns(index.definition)
  const columns = `(${identifier(column)}${kind === 'exclude' ? ' with =' : ''}, ${tail}`
  const roles = [
    ...index.isReplicaIdentity ? [alterTable(table, `replica identity using index ${name}`)] : [],
    ...index.isClustered ? [alterTable(table, `cluster on ${name}`)] : []
  ]
  if (kind === 'unique index') {
    return [
      `drop index ${name}`,
      `create unique index ${name} on ${identifier(table.name)} using ${index.method} ${columns}`,
      ...comment === null ? [] : [`comment on index ${name} is ${literal(comment)}`],
      ...roles
    ]
  }
  // Postgres prints the storage parameters of an exclusion constraint, but not those of the other constraints.
  const parameters = kind === 'exclude' || index.parameters === null ? '' : ` with (${index.parameters})`
  const definition = head.toLowerCase() + columns.replace(DEFERRAL, '') + parameters + buildDeferral(index)
  return [
    ...kind === 'exclude' && index.method === 'gist' ? ['create extension if not exists btree_gist'] : [],
    dropConstraint(table, index.name),
    addConstraint(table, index.name, definition),
    ...commentOnConstraint(table, index.name, comment),
    ...roles
  ]
}

const toSetKey = (columns: Index['columns']): string => JSON.stringify(columns.toSorted())

/** `referencing` are the foreign keys that will include the tenant column. */
export function buildKeys (plan: Plan, target: TenantTable, referencing: readonly ForeignKey[]): string[] {
  const { table, column } = target
  const indexes = plan.catalogue.indexes.filter((index) => index.table === table.oid)
  const rebuilt = indexes.filter((index) => needsTenantColumn(plan, index))
  const statements = rebuilt.flatMap((index) => rebuildKey(target, index))
  const resulting = indexes.filter(({ isPartial }) => !isPartial)
    .map((index) => rebuilt.includes(index) ? { ...index, columns: [column, ...index.columns] } : index)

  // A key that stays as it is gets a twin with the tenant column, for foreign keys to refer to.
  const isNew = target.isChosen && table.tenantColumn === undefined && !table.isPartition
  const twinned = indexes.filter((index) => !rebuilt.includes(index) && !index.columns.includes(column) && (
    (isNew && index.kind === 'primary key') || referencing.some(({ targetIndex }) => targetIndex === index.oid)
  ))
  for (const index of twinned) {
    const own = index.columns.filter((name) => name !== null)
    const columns = [column, ...own]
    const hasTwin = resulting.some((other) => other.kind !== 'index' && other.kind !== 'exclude' &&
      other.isDeferrable === index.isDeferrable && toSetKey(other.columns) === toSetKey(columns))
    if (hasTwin) continue
    const name = hashConstraintName('key', [table.name, ...own])
    statements.push(addConstraint(table, name, `unique ${listColumns(columns)}${buildDeferral(index)}`))
    resulting.push({ ...index, columns })
  }

  if (!isNew || resulting.some(({ method, columns }) => method === 'btree' && columns[0] === column)) return statements
  const name = identifier(hashConstraintName('tenant', [table.name]))
  return [...statements, `create index ${name} on ${identifier(table.name)} ${listColumns([column])}`]
}

/** Whether the table will have an index that starts with the tenant column and then this one. */
export function hasIndexOn (plan: Plan, { table, column }: TenantTable, second: string): boolean {
  return plan.catalogue.indexes.some((index) => {
    const columns = needsTenantColumn(plan, index) ? [column, ...index.columns] : index.columns
    return index.table === table.oid && !index.isPartial && columns[0] === column && columns[1] === second
  })
}
