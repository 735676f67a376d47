import { DrizzleQueryError } from 'drizzle-orm'
import { TenancyError } from '../../../shared/errors.js'

/** Wraps a statement's failure as Drizzle does. Drizzle 1 keeps the parameters out of its errors. */
export function toQueryError (cause: unknown, text: string, params?: readonly unknown[]): Error {
  if (cause instanceof TenancyError) return cause
  // Drizzle's own message quotes the SQL and its parameters, and Fastify would send that to the client.
  const error = new DrizzleQueryError(text, params as unknown[], cause as Error)
  return Object.assign(error, { message: 'A database query failed' })
}
