// Tells the database plugin what it needs to know about the app's Drizzle tables.
import { getTableName, is } from 'drizzle-orm'
import {
  getMaterializedViewConfig,
  getTableConfig,
  getViewConfig,
  PgMaterializedView,
  PgTable,
  PgView
} from 'drizzle-orm/pg-core'
import type { RelationName, SchemaReader } from '../../settings.js'
import { getTableContexts } from './schema/contexts.js'

function findConfig (value: unknown): RelationName | undefined {
  if (is(value, PgTable)) return getTableConfig(value)
  if (is(value, PgView)) return getViewConfig(value)
  return is(value, PgMaterializedView) ? getMaterializedViewConfig(value) : undefined
}

export const drizzleSchemaReader: SchemaReader = {
  findRelationName (value) {
    const config = findConfig(value)
    return config && { schema: config.schema, name: config.name }
  },

  hasPolicy: (value) => is(value, PgTable) && getTableConfig(value).policies.length > 0,

  listContexts (value) {
    if (!is(value, PgTable)) return []
    const table = getTableName(value)
    return getTableContexts(value).map(({ name, isRequired }) => ({ table, context: name, isRequired }))
  }
}
