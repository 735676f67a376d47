// One person may belong to many workspaces, so these are plain central tables. A tenant's db cannot read them.
import { sql } from 'drizzle-orm'
import { boolean, index, jsonb, pgTable, primaryKey, text, timestamp, uuid } from 'drizzle-orm/pg-core'

export const users = pgTable('users', {
  id: uuid().primaryKey().defaultRandom(),
  email: text().notNull().unique(),
  name: text().notNull(),
  passwordHash: text('password_hash').notNull(),
  isOperator: boolean('is_operator').notNull().default(false)
})

export const memberships = pgTable('memberships', {
  // The tenant's id, since slugs and domains change hands.
  workspaceId: text('workspace_id').notNull(),
  userId: uuid('user_id').notNull().references(() => users.id, { onDelete: 'cascade' }),
  role: text({ enum: ['admin', 'member'] }).notNull()
}, (table) => [primaryKey({ columns: [table.workspaceId, table.userId] }), index().on(table.userId)])

export interface Impersonation {
  id: string
  userId: string
  userName: string
  /** The workspace where it began. */
  tenantId: string
  /** The page of the console to return to when it ends. */
  backTo?: string
}

// A row for each time that a password was given. The cookies of all hosts point at it, so one logout ends them all.
export const sessions = pgTable('sessions', {
  id: uuid().primaryKey().defaultRandom(),
  userId: uuid('user_id').notNull().references(() => users.id, { onDelete: 'cascade' }),
  browserId: text('browser_id').notNull().default(sql`gen_random_uuid()`),
  impersonation: jsonb().$type<Impersonation>(),
  expiresAt: timestamp('expires_at', { withTimezone: true }).notNull()
}, (table) => [index().on(table.expiresAt), index().on(table.browserId)])

export type Role = typeof memberships.$inferSelect.role
