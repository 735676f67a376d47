import type { FastifyReply } from 'fastify'

/** Adds names to the `Vary` header, and keeps those that are there. */
export function addVary (reply: FastifyReply, headers: readonly string[]): void {
  const present = String(reply.getHeader('vary') ?? '')
    .split(',')
    .map((name) => name.trim())
    .filter((name) => name !== '')
  const missing = headers.filter(
    (header) => !present.some((name) => name === '*' || name.toLowerCase() === header.toLowerCase())
  )
  if (missing.length === 0) return
  const value = [...present, ...missing].join(', ')
  reply.header('vary', value)
  // The raw response gets the header too, for a handler that hijacks the reply and writes its own headers.
  if (!reply.raw.headersSent) reply.raw.setHeader('vary', value)
}
