import { createHash } from 'node:crypto'
import type { FastifyRequest } from 'fastify'

/** What to show beside each field of a form. */
export type Problems = Record<string, string | undefined>

// The format "uuid" also admits a urn: prefix, which Postgres refuses.
const ID = { type: 'string', pattern: '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' }

/** The options of a route that has an `:id`. */
export const byId = { schema: { params: { type: 'object', properties: { id: ID } } } }
export interface ById { Params: { id: string } }

/** A field as it was typed. One that is missing, repeated or not text is empty. */
export function field ({ body }: FastifyRequest, name: string): string {
  const value: unknown = Object(body)[name]
  return typeof value === 'string' ? value : ''
}

/**
 * The id for what a form creates. A form with parts/form-id gets the same id each time that it is sent with the same
 * content, so the primary key turns a repeat away.
 */
export function idFor (request: FastifyRequest, ...content: Array<string | Buffer>): string {
  const hash = createHash('sha256').update(field(request, '_form') || crypto.randomUUID())
  // With the tenant's id, since a family reads its rows together.
  for (const part of [request.tenancy.tenant.id, ...content]) hash.update('\0').update(part)
  return hash.digest('hex').replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5')
}

/**
 * Accepts only a path that looks like one of our pages, so that a link cannot send a login to another site, or back to
 * /_tenancy/handoff.
 */
export function localPath (value: unknown): string | undefined {
  if (typeof value !== 'string' || value.length > 500) return undefined
  return /^(?:\/[a-z0-9][\w-]*)+\/?(?:\?[\w%&=+.,-]*)?$/.test(value) ? value : undefined
}

export function hasProblems (problems: Problems): boolean {
  return Object.values(problems).some((problem) => problem !== undefined)
}

/** What is wrong with a name or a title, if anything. */
export function lineProblem (value: string, max = 60): string | undefined {
  const isValid = value !== '' && value.length <= max && !/\p{Cc}/u.test(value)
  return isValid ? undefined : `Use one line of 1 to ${max} characters`
}

export function emailProblem (email: string): string | undefined {
  const isValid = email.length <= 254 && /^[^\s@\p{Cc}]+@[^\s@\p{Cc}]+$/u.test(email)
  return isValid ? undefined : 'Use an address such as you@example.com'
}
