// Hands out the roles for schema tenants. Creating a role makes every connection of the owner role read all its
// memberships again, which with thousands of tenants stalls their queries. So a large app's roles are created in
// batches. A role is claimed by giving it a comment that names its schema, which costs other connections nothing.
import { randomBytes } from 'node:crypto'
import type { ISql } from 'postgres'
import { toLockKey } from '../../shared/postgres/lock-key.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server } from '../pool/server.js'

export interface Claim {
  /** The start of the names of the database's roles. */
  readonly prefix: string
  readonly comment: string
  readonly common: string
  readonly group: string
}

/** A batch has one role for this many that exist, so a small app has no spare roles. */
const ROLES_PER_SPARE = 25
const MAX_BATCH = 200

/** A role that has lost its comment, as in a restore, still has its grants, and so does not count as spare. */
async function findSpare (sql: ISql, { prefix, common }: Claim): Promise<string | undefined> {
  const [spare] = await sql<Array<{ name: string }>>`
    select pg_catalog.pg_get_userbyid(member)::text as name from (
      select member from pg_catalog.pg_auth_members
      where roleid = pg_catalog.to_regrole(${identifier(common)})
        and member not in (select objoid from pg_catalog.pg_shdescription) offset 0
    ) as unclaimed
    where starts_with(pg_catalog.pg_get_userbyid(member), ${prefix}) and not exists (
      select from pg_catalog.pg_shdepend
      where refclassid = 'pg_catalog.pg_authid'::regclass and refobjid = member offset 0)
    limit 1`
  return spare?.name
}

/** Resolves to the name of one of the new roles. */
async function createBatch (sql: ISql, { prefix, common, group }: Claim): Promise<string> {
  const [{ count }] = await sql<[{ count: number }]>`
    select count(*)::int from pg_catalog.pg_roles where starts_with(rolname, ${prefix})`
  const length = Math.min(MAX_BATCH, Math.max(1, Math.floor(count / ROLES_PER_SPARE)))
  const names = Array.from({ length }, () => prefix + randomBytes(8).toString('hex'))
  const list = names.map(identifier).join(', ')
  await sql.unsafe([
    ...names.map((name) => `create role ${identifier(name)} nologin`),
    `grant ${identifier(common)} to ${list}`,
    `grant ${list} to ${identifier(group)}`
  ].join(';\n'))
  return names[0] as string
}

/** Resolves to the name of a role that has no privileges of its own, and has never been a tenant's. */
export async function claimRole (server: Server, claim: Claim): Promise<string> {
  const endpoint = { ...MAIN_DATABASE, isAdmin: server.hasAdmin }
  return await server.withTransaction(endpoint, `select pg_advisory_xact_lock(${toLockKey('roles')})`, async (sql) => {
    const name = await findSpare(sql, claim) ?? await createBatch(sql, claim)
    await sql.unsafe(`comment on role ${identifier(name)} is ${literal(claim.comment)}`)
    return name
  })
}

/** For the transaction that first grants the role. Two admins who connect to different databases share no lock. */
export async function assertUnused (sql: ISql, name: string): Promise<void> {
  await sql.unsafe(`select pg_advisory_xact_lock(${toLockKey(`role ${name}`)})`)
  const { count } = await sql`
    select from pg_shdepend
    where refclassid = 'pg_authid'::regclass and refobjid = to_regrole(${identifier(name)}) limit 1`
  if (count > 0) throw new Error(`The role ${name} has been given to another schema in the meantime`)
}
