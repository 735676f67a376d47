// drizzle-kit loads this entry along with the app's schema, so it imports nothing of Fastify's.
export { tenantForeignKey, type TenantForeignKeyConfig } from '../lib/drizzle/foreign-key.js'
export { tenantPrimaryKey, tenantUnique } from '../lib/drizzle/keys.js'
export { tenantTable } from '../lib/drizzle/tenant-table.js'
export { COMMON_ID } from '../lib/names.js'
export type { TenantColumns, TenantTable, TenantTableOptions } from '../lib/drizzle/types.js'
