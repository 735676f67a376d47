import { defineConfig } from 'drizzle-kit'

// From the repository's root: npx drizzle-kit generate --config example-app/drizzle.config.ts --name what_changed
// drizzle-kit writes no down files, so add NAME.down.sql beside each migration that you may want to roll back.
export default defineConfig({
  dialect: 'postgresql',
  schema: './example-app/db/schema.ts',
  out: './example-app/db/migrations'
})
