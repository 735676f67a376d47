// An impersonation is kept in the operator's session, so ending it there ends it on every host.
import { eq } from 'drizzle-orm'
import type { FastifyInstance } from 'fastify'
import { sessions, type Impersonation } from '../db/central-schema.js'
import { loginLink, type Login, type Ticket } from './logins.js'

function actingAs (operator: Login, { id, userId }: Impersonation): Ticket {
  return { ...operator, userId, impersonatorId: operator.userId, impersonationId: id }
}

/** Resolves to the link into the workspace. A session has one impersonation at a time, so this ends the one before. */
export async function startImpersonation (
  app: FastifyInstance,
  operator: Login,
  details: Omit<Impersonation, 'id'>
): Promise<string> {
  const impersonation = { id: crypto.randomUUID(), ...details }
  // The link comes first, because a closed workspace refuses it.
  const link = await loginLink(app, details.tenantId, actingAs(operator, impersonation))
  await app.tenancy.central.db.update(sessions).set({ impersonation }).where(eq(sessions.id, operator.sessionId))
  return link
}

/**
 * Chooses the identity with which a central login enters a workspace. An impersonation covers the workspace where it
 * began and that workspace's branches, and not the user's other workspaces.
 */
export async function chooseTicket (app: FastifyInstance, login: Login, tenantId: string): Promise<Ticket> {
  const { impersonation } = login
  if (impersonation === null) return login
  const branches = await app.tenancy.tenants.descendants(impersonation.tenantId)
  if (tenantId !== impersonation.tenantId && !branches.some(({ id }) => id === tenantId)) return login
  return actingAs(login, impersonation)
}
