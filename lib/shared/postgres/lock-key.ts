import { createHash } from 'node:crypto'

/** The digits of an advisory lock's key. Processes of different releases must agree on it. */
export function toLockKey (name: string): string {
  return createHash('sha256').update(`fastify-tenancy ${name}`).digest().readBigInt64BE().toString()
}
