// A short message that a cookie carries across a redirect, to say what a form did.
import type { FastifyReply } from 'fastify'
import { COOKIE_OPTIONS, COOKIE_PREFIX } from './auth/logins.js'

const COOKIE = `${COOKIE_PREFIX}flash`

/** The central site and every /t/SLUG share their cookies, so a message starts with the id of its workspace. */
const prefixOf = ({ request }: FastifyReply): string => `${encodeURIComponent(request.tenant?.id ?? '')} `

export function redirectWith (reply: FastifyReply, url: string, message: string): FastifyReply {
  // Not signed: it holds users' text, and the secret that signs logins should sign nothing that a user wrote.
  return reply.setCookie(COOKIE, prefixOf(reply) + message, COOKIE_OPTIONS).redirect(url, 303)
}

export function takeFlash (reply: FastifyReply): string | null {
  // A request that is refused early has no parsed cookies.
  const [cookie, prefix] = [reply.request.cookies?.[COOKIE], prefixOf(reply)]
  if (!cookie?.startsWith(prefix)) return null
  reply.clearCookie(COOKIE, COOKIE_OPTIONS)
  // Without a role, the reader has logged out or been removed since.
  return reply.request.tenant && !reply.request.role ? null : cookie.slice(prefix.length)
}
