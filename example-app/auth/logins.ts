import { createHash } from 'node:crypto'
import { and, eq, gt, lt, ne, or, sql } from 'drizzle-orm'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { sessions, users, type Impersonation } from '../db/central-schema.js'
import { centralDomains, isProduction } from '../settings.js'

/** What the signed cookie holds. */
export interface Ticket {
  sessionId: string
  userId: string
  /** The one tenant where it is good, or `null` on the central site. */
  tenantId: string | null
  /** The operator who acts as the user. The session is then the operator's. */
  impersonatorId: string | null
  impersonationId?: string
}

export interface Login extends Ticket {
  name: string
  isOperator: boolean
  /** The one that the session has under way, on this host or another. */
  impersonation: Impersonation | null
}

declare module 'fastify' {
  interface FastifyRequest {
    login: Login | null
  }
}

const SESSION_MS = 8 * 3600_000
/** How long an ended session's row is kept, so that Log out still works on a page that was opened during it. */
const KEEP_MS = 30 * 24 * 3600_000

// With no `domain`, a cookie goes back only to the host that set it. The prefix of the cookie's name keeps a sibling
// subdomain from setting a cookie for this host.
export const COOKIE_OPTIONS = { path: '/', httpOnly: true, sameSite: 'lax', secure: isProduction } as const
export const COOKIE_PREFIX: string = isProduction ? '__Host-' : ''
export const LOGIN_COOKIE: string = `${COOKIE_PREFIX}login`
export const CSRF_COOKIE: string = `${COOKIE_PREFIX}csrf`

export const isCentralHost = ({ hostname }: FastifyRequest): boolean => centralDomains().includes(hostname)

export function setTicket (reply: FastifyReply, ticket: Ticket): void {
  reply.setCookie(LOGIN_COOKIE, JSON.stringify(ticket), { ...COOKIE_OPTIONS, signed: true })
}

/** A hook that finds out who is asking. It refuses no one: guards do that. */
export async function authenticate (request: FastifyRequest): Promise<void> {
  // The tenancy plugin may refuse a request before the cookie plugin's hook has run.
  request.cookies ??= request.server.parseCookie(request.headers.cookie ?? '')
  const { valid, value } = request.unsignCookie(request.cookies[LOGIN_COOKIE] ?? '')
  if (!valid) return
  const ticket = JSON.parse(value) as Ticket
  const [session] = await request.server.tenancy.central.db
    .select({ name: users.name, isOperator: users.isOperator, impersonation: sessions.impersonation })
    .from(sessions).innerJoin(users, eq(users.id, sessions.userId))
    .where(and(eq(sessions.id, ticket.sessionId), gt(sessions.expiresAt, sql`now()`)))
  if (session === undefined) return

  // An impersonation lasts only while its author is an operator.
  const impersonation = session.isOperator ? session.impersonation : null
  if (ticket.impersonatorId === null) {
    request.login = { ...ticket, ...session, impersonation }
  } else if (impersonation !== null && impersonation.id === ticket.impersonationId) {
    request.login = { ...ticket, name: impersonation.userName, isOperator: false, impersonation }
  }
}

/** The same, where a workspace's cookie must count for nothing: it would open the user's other workspaces. */
export async function authenticateCentrally (request: FastifyRequest): Promise<void> {
  await authenticate(request)
  if (request.login?.tenantId !== null) request.login = null
}

/** For what is served on every host: logging out, and error pages. */
export async function authenticateAnywhere (request: FastifyRequest): Promise<void> {
  await (isCentralHost(request) ? authenticateCentrally(request) : authenticate(request))
}

export async function logIn (reply: FastifyReply, userId: string): Promise<Ticket> {
  const { db } = reply.server.tenancy.central
  const { login, cookies } = reply.request
  // Every form that logs in comes with the CSRF cookie, which stays the same from one login to the next.
  const browserId = createHash('sha256').update(cookies[CSRF_COOKIE] ?? crypto.randomUUID()).digest('hex')
  await db.delete(sessions).where(lt(sessions.expiresAt, new Date(Date.now() - KEEP_MS)))
  // Ends the browser's earlier logins, but not the one that the other half of a double click is making.
  await db.update(sessions).set({ expiresAt: sql`now()` }).where(or(
    and(eq(sessions.browserId, browserId), ne(sessions.userId, userId)),
    login === null ? undefined : eq(sessions.id, login.sessionId)
  ))
  const ticket = { sessionId: crypto.randomUUID(), userId, tenantId: null, impersonatorId: null }
  const expiresAt = new Date(Date.now() + SESSION_MS)
  await db.insert(sessions).values({ id: ticket.sessionId, userId, browserId, expiresAt })
  setTicket(reply, ticket)
  return ticket
}

/** A one-time link that logs the browser in on the workspace's own host. Check first that the user belongs there. */
export async function loginLink (app: FastifyInstance, tenantId: string, ticket: Ticket, to?: string): Promise<string> {
  const { sessionId, userId, impersonatorId, impersonationId } = ticket
  // onLogin, in accounts.ts, makes the other host's ticket from these.
  if (impersonatorId === null) return await app.tenancy.handoff(tenantId, { userId, to, data: sessionId })
  return await app.tenancy.handoff(tenantId, { userId, to, impersonatorId, data: `${sessionId} ${impersonationId}` })
}
