// Here, so that Node finds the packages in this folder's node_modules.
export { default as fastifyMultitenant } from '@giogaspa/fastify-multitenant'
export { createMigrator, createTenantManager, defineConfig } from 'drizzle-multitenant'
