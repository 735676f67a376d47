// An impersonation is kept in the operator's session, so ending it there ends it on every host.
import { eq } from 'drizzle-orm'
import type { FastifyInstance } from 'fastify'
import { sessions, users, type Impersonation } from '../db/central-schema.js'
import type { Login, Ticket } from './logins.js'

/** A session has one impersonation at a time, so this ends the one before. */
export async function startImpersonation (
  { tenancy: { central: { db } } }: FastifyInstance,
  sessionId: string,
  started: Omit<Impersonation, 'userName'>
): Promise<void> {
  const [user] = await db.select({ name: users.name }).from(users).where(eq(users.id, started.userId))
  const impersonation = { ...started, userName: user?.name ?? '' }
  await db.update(sessions).set({ impersonation }).where(eq(sessions.id, sessionId))
}

/**
 * Whom a central login enters a workspace as. An impersonation covers the workspace where it began and that one's
 * branches, and not the user's other workspaces.
 */
export async function chooseTicket (app: FastifyInstance, login: Login, tenantId: string): Promise<Ticket> {
  const { impersonation } = login
  if (impersonation === null) return login
  const branches = await app.tenancy.tenants.descendants(impersonation.tenantId)
  if (tenantId !== impersonation.tenantId && !branches.some(({ id }) => id === tenantId)) return login
  return { ...login, userId: impersonation.userId, impersonatorId: login.userId, impersonationId: impersonation.id }
}
