import { and, eq, gt, inArray, lt } from 'drizzle-orm'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { sessions, users } from '../db/central-schema.js'
import { isProduction } from '../settings.js'

/** What the signed cookie holds. */
export interface Ticket {
  sessionId: string
  userId: string
  /** The one tenant where it is good, or `null` on the central site. */
  tenantId: string | null
  impersonatorId: string | null
}

export interface Login extends Ticket {
  name: string
  isOperator: boolean
}

declare module 'fastify' {
  interface FastifyRequest {
    login: Login | null
  }
}

const SESSION_MS = 8 * 3600_000

// With no `domain`, a cookie goes back only to the host that set it. The prefix of the cookie's name keeps a sibling
// subdomain from setting a cookie for this host.
export const COOKIE_OPTIONS = { path: '/', httpOnly: true, sameSite: 'lax', secure: isProduction } as const
export const COOKIE_PREFIX: string = isProduction ? '__Host-' : ''
const COOKIE = `${COOKIE_PREFIX}login`

export function setTicket (reply: FastifyReply, ticket: Ticket): void {
  reply.setCookie(COOKIE, JSON.stringify(ticket), { ...COOKIE_OPTIONS, signed: true })
}

/** A hook that finds out who is asking. It refuses no one: guards do that. */
export async function authenticate (request: FastifyRequest): Promise<void> {
  const { valid, value } = request.unsignCookie(request.cookies[COOKIE] ?? '')
  if (!valid) return
  const ticket = JSON.parse(value) as Ticket
  const { db } = request.server.tenancy.central
  // An impersonation lasts only while its author is an operator.
  const operators = db.select({ id: users.id }).from(users).where(eq(users.isOperator, true))
  const mayAct = ticket.impersonatorId === null ? undefined : inArray(sessions.userId, operators)
  const [user] = await db
    .select({ name: users.name, isOperator: users.isOperator })
    .from(sessions).innerJoin(users, eq(users.id, ticket.userId))
    .where(and(eq(sessions.id, ticket.sessionId), gt(sessions.expiresAt, new Date()), mayAct))
  if (user !== undefined) request.login = { ...ticket, ...user }
}

/** The same, where a workspace's cookie must count for nothing: it would open the user's other workspaces. */
export async function authenticateCentrally (request: FastifyRequest): Promise<void> {
  await authenticate(request)
  if (request.login?.tenantId !== null) request.login = null
}

export async function logIn (reply: FastifyReply, userId: string): Promise<Ticket> {
  const { db } = reply.server.tenancy.central
  const ticket = { sessionId: crypto.randomUUID(), userId, tenantId: null, impersonatorId: null }
  await db.delete(sessions).where(lt(sessions.expiresAt, new Date()))
  // Or the browser would keep its earlier login on the workspaces' hosts, where the next logout would not reach it.
  if (reply.request.login !== null) await db.delete(sessions).where(eq(sessions.id, reply.request.login.sessionId))
  await db.insert(sessions).values({ id: ticket.sessionId, userId, expiresAt: new Date(Date.now() + SESSION_MS) })
  setTicket(reply, ticket)
  return ticket
}

export async function logOut ({ login, server }: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> {
  const { db, url } = server.tenancy.central
  reply.clearCookie(COOKIE, COOKIE_OPTIONS)
  // The session is then the operator's own, and goes on.
  if (login?.impersonatorId) return await reply.redirect(url('/console'), 303)
  if (login !== null) await db.delete(sessions).where(eq(sessions.id, login.sessionId))
  return await reply.redirect(url('/'), 303)
}

/** Sends the browser to the workspace's own host, logged in. Check first that the user belongs there. */
export async function enter (
  reply: FastifyReply,
  tenantId: string,
  { sessionId, userId, impersonatorId }: Ticket,
  to?: string
): Promise<FastifyReply> {
  const link = await reply.server.tenancy.handoff(tenantId, {
    userId,
    to,
    data: sessionId,
    ...impersonatorId !== null && { impersonatorId }
  })
  return await reply.redirect(link, 303)
}
