// Helpers for declaring tenant tables in a Drizzle schema, and for streaming a query's rows. drizzle-kit loads this
// entry point along with the app's schema, so it must not import Fastify.
export { tenantForeignKey, type TenantForeignKeyConfig } from '../lib/database/adapters/drizzle/schema/foreign-key.js'
export { tenantPrimaryKey, tenantUnique } from '../lib/database/adapters/drizzle/schema/keys.js'
export { tenantTable } from '../lib/database/adapters/drizzle/schema/tenant-table.js'
export { streamRows } from '../lib/database/adapters/drizzle/stream.js'
export { COMMON_ID } from '../lib/shared/names.js'
export type { TenantColumns, TenantTable, TenantTableOptions } from '../lib/database/adapters/drizzle/schema/types.js'
