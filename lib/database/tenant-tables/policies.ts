// Writes the row security of a tenant table: its policies, those of its contexts, and views that obey them.
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { NO_CONTEXT_MARK } from '../../shared/postgres/session-settings.js'
import { quote } from '../../shared/text.js'
import { hashConstraintName } from '../sql/constraint-names.js'
import { OPEN_POLICY } from '../sql/system-tables.js'
import {
  buildCurrentContextId,
  defineContextPolicy,
  defineTenantPolicies,
  type ColumnCondition,
  type PolicyDefinition
} from '../sql/tenant-policies.js'
import type { Table } from './catalogue.js'
import { hasIndexOn } from './keys.js'
import { readSharingLevel, requireIdType } from './plan.js'
import { findByName } from './selection.js'
import { alterTable, listColumns } from './statements.js'
import type { ContextRequest, Plan, TenantTable } from './types.js'

const TENANT_POLICY_NAMES = new Set(
  (['none', 'reads'] as const).flatMap((level) => defineTenantPolicies('text', level)).map(({ name }) => name)
)

function createPolicy (table: Table, column: string, policy: PolicyDefinition): string {
  const toClause = (keyword: string, condition: ColumnCondition | string | undefined): string => {
    if (condition === undefined) return ''
    const text = typeof condition === 'string' ? condition : condition.before + identifier(column) + condition.after
    return `\n  ${keyword} (${text})`
  }
  return `create policy ${identifier(policy.name)} on ${identifier(table.name)} as ${policy.as} for ${policy.for}` +
    toClause('using', policy.using) + toClause('with check', policy.withCheck)
}

const dropPolicy = (table: Table, name: string): string =>
  `drop policy ${identifier(name)} on ${identifier(table.name)}`

export function buildTenantPolicies (plan: Plan, { table, column, type, sharing }: TenantTable): string[] {
  if (table.tenantColumn !== undefined && sharing === readSharingLevel(table)) return []
  const ours = table.policies.filter(({ name }) => TENANT_POLICY_NAMES.has(name))
  for (const { name, isPermissive } of table.policies) {
    if (!isPermissive || name === OPEN_POLICY || TENANT_POLICY_NAMES.has(name)) continue
    plan.warn(`The permissive policy ${quote(name)} of the table ${quote(table.name)} will no longer limit anything. ` +
      'If you still need its rule, create it again as restrictive')
  }
  return [
    alterTable(table, 'enable row level security'),
    ...ours.map(({ name }) => dropPolicy(table, name)),
    // The permissive policy comes last, so that the table is never open if the SQL runs outside a transaction.
    ...defineTenantPolicies(type, sharing)
      .toSorted((a, b) => Number(a.as === 'permissive') - Number(b.as === 'permissive'))
      .map((policy) => createPolicy(table, column, policy))
  ]
}

/** Throws if none of the tables has the context's column. */
export function checkContextColumn ({ chosen, warn }: Plan, { name, column }: ContextRequest): void {
  const lacking = chosen.filter(({ table }) => findByName(table.columns, column) === undefined)
  if (lacking.length === chosen.length) {
    throw new TenancyError('INVALID', `The context ${name} needs the column ${quote(column)}, which no named table has`)
  }
  if (lacking.length === 0) return
  const names = lacking.map(({ table }) => quote(table.name)).join(', ')
  warn(`The context ${name} will not limit the tables that have no column ${quote(column)}: ${names}`)
}

export function buildContext (plan: Plan, target: TenantTable, context: ContextRequest): string[] {
  const { table } = target
  const { name, isRequired } = context
  const column = findByName(table.columns, context.column)
  if (column === undefined) return []
  if (column.name === target.column) {
    throw new TenancyError('INVALID', `The context ${name} needs a column of its own, and not the tenant column`)
  }
  const type = requireIdType(table, column, name)
  const policy = defineContextPolicy({ name, type, isRequired })
  const existing = table.policies.find((each) => each.name === policy.name)
  const hasDefault = column.default?.includes(`'tenancy.context_${name.toLowerCase()}'`) === true
  if (hasDefault && existing?.using?.includes(NO_CONTEXT_MARK) === isRequired) return []
  if (column.default !== null && !hasDefault) {
    plan.warn(`The current ${name}'s id replaces the default of ${quote(column.name)} in ${quote(table.name)}`)
  }
  const index = identifier(hashConstraintName('context', [table.name, column.name]))
  return [
    alterTable(table, `alter column ${identifier(column.name)} set default ${buildCurrentContextId(name, type)}`),
    ...existing === undefined ? [] : [dropPolicy(table, policy.name)],
    createPolicy(table, column.name, policy),
    ...isRequired && !hasIndexOn(plan, target, column.name)
      ? [`create index ${index} on ${identifier(table.name)} ${listColumns([target.column, column.name])}`]
      : []
  ]
}

/** A view reads its tables as its owner, whom policies do not limit, unless it has `security_invoker`. */
export function buildViews ({ catalogue: { views }, chosen, warn }: Plan): string[] {
  const affected = new Set(chosen.map(({ table }) => table.oid))
  // The loop also visits what it adds, and so finds the views of views.
  for (const oid of affected) {
    for (const view of views) if (view.sources.includes(oid)) affected.add(view.oid)
  }
  return views.filter(({ oid, isInvokerView }) => affected.has(oid) && !isInvokerView).flatMap(({ kind, name }) => {
    if (kind === 'v') return `alter view ${identifier(name)} set (security_invoker = true)`
    warn(`No policy can guard the materialized view ${quote(name)}, so row tenants are refused it. Use a tenant ` +
      'table in its place')
    return []
  })
}
