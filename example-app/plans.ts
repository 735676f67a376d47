import { eq, sql } from 'drizzle-orm'
import { errors, type Scope, type Tenant } from 'fastify-tenancy'
import { memberships } from './db/central-schema.js'
import { projects } from './db/schema.js'

export const PLANS = {
  free: {
    storageBytes: 10_000_000,
    quotas: { projects: { max: 10 }, members: { max: 5 }, exports: { max: 5, per: 'day' } }
  },
  pro: {
    storageBytes: 1_000_000_000,
    quotas: { projects: { max: 100 }, members: { max: 50 }, exports: { max: 20, per: 'day' } }
  }
} as const

export function planOf ({ data }: Tenant): typeof PLANS[keyof typeof PLANS] {
  return data.plan === 'pro' ? PLANS.pro : PLANS.free
}

type Transaction = Pick<Scope['db'], 'execute' | '$count'>

/**
 * Sets a quota to the number of rows, and keeps others from changing it until `tx` ends. Seeds, signups and restores
 * make rows that no form has counted. For members, `tx` is a transaction of the central database.
 */
export async function recount ({ tenant, usage }: Scope, tx: Transaction, name: 'projects' | 'members'): Promise<void> {
  await tx.execute(sql`select pg_advisory_xact_lock(hashtext(${name}), hashtext(${tenant.id}))`)
  const rows = name === 'projects'
    ? await tx.$count(projects)
    : await tx.$count(memberships, eq(memberships.workspaceId, tenant.id))
  const counted = (await usage.get())[name] ?? 0
  if (rows !== counted) await usage.add(name, rows - counted, { allowOverQuota: true })
}

/** For `.catch()`: turns a full quota into `'full'`, and throws any other error again. */
export function ifFull (error: unknown): 'full' {
  if (error instanceof errors.FST_TENANCY_QUOTA_EXCEEDED) return 'full'
  throw error
}

export function noRoomFor (what: string): string {
  return `Your plan has no room for ${what}. Remove something, or have an admin check the plan in Settings`
}
