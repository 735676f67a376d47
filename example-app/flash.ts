// A short message that a cookie carries across a redirect, to say what a form did.
import type { FastifyReply } from 'fastify'
import { COOKIE_OPTIONS, COOKIE_PREFIX } from './auth/logins.js'

const COOKIE = `${COOKIE_PREFIX}flash`

export function redirectWith (reply: FastifyReply, url: string, message: string): FastifyReply {
  return reply.setCookie(COOKIE, message, { ...COOKIE_OPTIONS, signed: true }).redirect(url, 303)
}

export function takeFlash (reply: FastifyReply): string | null {
  // A request that is refused early has no parsed cookies.
  const cookie = reply.request.cookies?.[COOKIE]
  if (!cookie) return null
  return reply.clearCookie(COOKIE, COOKIE_OPTIONS).unsignCookie(cookie).value
}
