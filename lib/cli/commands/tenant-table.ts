import { parseId } from '../../core/registry/fields.js'
import { findDatabaseHandle } from '../../database/handle.js'
import { checkName, unquoteName } from '../../database/sql/identifiers.js'
import type { ContextRequest, ConversionRequest, Source } from '../../database/tenant-tables/types.js'
import { input } from '../../shared/checks.js'
import { CliError, EXIT, usageError } from '../failure.js'
import type { Options } from '../options.js'
import { requirePlugin } from '../plugins.js'
import { toPrintableSql } from '../sql-output.js'
import type { Command, CommandContext, Outcome } from '../types.js'

function parseContexts (options: Options): ContextRequest[] {
  const contexts = [
    ...(options.context ?? []).map((context) => ({ ...context, isRequired: false })),
    ...(options['required-context'] ?? []).map((context) => ({ ...context, isRequired: true }))
  ]
  for (const key of ['name', 'column'] as const) {
    if (new Set(contexts.map((context) => unquoteName(context[key]).toLowerCase())).size === contexts.length) continue
    throw usageError('Give each context once, and each a column of its own')
  }
  return contexts
}

function parseRequest ({ args, options }: Pick<CommandContext, 'args' | 'options'>): ConversionRequest {
  const { all, except, column, 'first-tenant': firstTenant } = options
  if (all === true && args.length > 0) throw usageError('Name tables or give --all, and not both')
  if (except !== undefined && all === undefined) throw usageError('--except needs --all')
  if (options.schema !== undefined && options.url === undefined) throw usageError('--schema needs --url')
  if (column !== undefined) checkName(input, '--column', unquoteName(column))
  // Commas separate tables too, as they do tenants, unless the name is in double quotes.
  const names = args.flatMap((arg) => arg.match(/(?:"[^"]*"|[^,])+/g) ?? [arg]).map((name) => name.trim())
  return {
    tables: all === true ? 'all' : names,
    except: except ?? [],
    column,
    firstTenant: firstTenant === undefined ? undefined : parseId(firstTenant, '--first-tenant'),
    sharing: options.share,
    contexts: parseContexts(options),
    movableKeys: options['movable-keys'] === true
  }
}

async function printSql (source: Source, request: ConversionRequest, warn: CommandContext['warn']): Promise<Outcome> {
  const { convertTables } = await import('../../database/tenant-tables/convert.js')
  const conversion = convertTables(source, request)
  for (const warning of conversion.warnings) warn(warning)
  const sql = toPrintableSql(conversion.sql)
  return { code: EXIT.ok, json: { ...conversion, sql }, lines: sql.split('\n').slice(0, -1) }
}

/** Prints the SQL that makes tables into tenant tables. It imports on demand, to keep other commands quick. */
export const tenantTable: Command = {
  name: 'tenant-table',
  args: ['TABLE...'],
  summary: 'Print the SQL that makes tables into tenant tables, for a migration',
  options: [
    'all', 'except', 'url', 'schema', 'column', 'first-tenant', 'movable-keys', 'share', 'context', 'required-context'
  ],

  async runWithoutApp (context) {
    const request = parseRequest(context)
    const { url, schema } = context.options
    if (url === undefined) return undefined
    const { readFromUrl } = await import('../../database/tenant-tables/from-url.js')
    return await printSql(await readFromUrl(url, schema && unquoteName(schema)), request, context.warn)
  },

  async run (context) {
    requirePlugin(context.tenancy, 'database')
    const cluster = findDatabaseHandle(context.tenancy)?.cluster
    if (cluster === undefined) {
      const message = "The app uses another copy of fastify-tenancy. Run that copy's command, or pass --url"
      throw new CliError('BAD_APP', message)
    }
    const { readFromMigrations } = await import('../../database/tenant-tables/from-migrations.js')
    return await printSql(await readFromMigrations(cluster), parseRequest(context), context.warn)
  }
}
