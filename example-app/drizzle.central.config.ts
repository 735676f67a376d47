import { defineConfig } from 'drizzle-kit'

// Used as drizzle.config.ts is, for the tables that belong to no tenant.
export default defineConfig({
  dialect: 'postgresql',
  schema: './example-app/db/central-schema.ts',
  out: './example-app/db/central-migrations'
})
