// Writes the SQL that makes tables into tenant tables, for `fastify-tenancy tenant-table`. It changes no database.
import { quote } from '../../shared/text.js'
import { buildTenantColumn } from './columns.js'
import { buildForeignKey, findForeignKeysToRebuild } from './foreign-keys.js'
import { buildKeys } from './keys.js'
import { createPlan } from './plan.js'
import { buildContext, buildTenantPolicies, buildViews, checkContextColumn } from './policies.js'
import { chooseTables, findByName } from './selection.js'
import { dropConstraint } from './statements.js'
import type { Conversion, ConversionRequest, Plan, Source } from './types.js'

function warnAboutColumns ({ catalogue, chosen, warn }: Plan, request: ConversionRequest): void {
  const lacking = chosen.filter(({ existing }) => existing === undefined)
  const toNames = (targets: typeof chosen): string => targets.map(({ table }) => quote(table.name)).join(', ')
  if (request.column !== undefined && lacking.length > 0) {
    warn(`The column ${quote(lacking[0]?.column)} is added to the tables that lack it: ${toNames(lacking)}`)
  }
  const keeping = chosen.filter(({ existing }) => existing && !findByName([existing], request.column ?? existing.name))
  if (keeping.length > 0) warn(`--column is ignored for the tables with another tenant column: ${toNames(keeping)}`)
  const filled = lacking.filter(({ table }) => catalogue.withRows.has(table.oid))
  if (request.firstTenant === undefined && filled.length > 0) {
    warn(`There are rows in ${toNames(filled)}. In row mode the SQL fails, unless --first-tenant ID gives their tenant`)
  }
}

const formatSection = ([title, statements]: [string, string[]]): string =>
  [`-- ${title}`, ...statements.map((statement) => `${statement};`)].join('\n')

export function convertTables (source: Source, request: ConversionRequest): Conversion {
  const warnings: string[] = []
  const plan = createPlan(source.catalogue, chooseTables(source, request), request, (text) => warnings.push(text))
  const { chosen } = plan
  warnAboutColumns(plan, request)
  for (const context of request.contexts) checkContextColumn(plan, context)
  const foreignKeys = findForeignKeysToRebuild(plan)
  const referencing = foreignKeys.map(({ key }) => key)

  const sections = Object.entries({
    'Tenant columns': chosen.flatMap((target) => buildTenantColumn(plan, target, request.firstTenant)),
    'Foreign keys to replace': foreignKeys.map(({ key, from }) => dropConstraint(from.table, key.name)),
    'Keys and indexes': [...plan.tenantTables.values()].flatMap((target) => buildKeys(plan, target, referencing)),
    'Foreign keys within a tenant': foreignKeys.flatMap(buildForeignKey),
    'Row security': chosen.flatMap((target) => buildTenantPolicies(plan, target)),
    Contexts: chosen.flatMap((target) => request.contexts.flatMap((context) => buildContext(plan, target, context))),
    Views: buildViews(plan)
  }).filter(([, statements]) => statements.length > 0)
  if (sections.length === 0) warnings.push('There is nothing to change: these are tenant tables already')
  return {
    sql: sections.map((section) => `${formatSection(section)}\n`).join('\n'),
    tables: chosen.map(({ table, column, sharing }) => ({ name: table.name, column, sharing })),
    warnings
  }
}
