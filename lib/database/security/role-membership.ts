// From Postgres 16, a member of a role may act as that role only if its membership has the SET option. A user with
// CREATEROLE is made a member of each role that it creates, but without that option.
import { identifier } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server, ServerInfo } from '../pool/server.js'

export interface Admin {
  readonly name: string
  readonly canCreateDatabases: boolean
  readonly canCreateRoles: boolean
  readonly canActAsOwner: boolean
}

const hasSetOption = ({ version }: ServerInfo): boolean => version >= 160_000

/** The argument with which `pg_has_role` says whether one role may act as another. */
export const toSetPrivilege = (info: ServerInfo): string => hasSetOption(info) ? 'SET' : 'MEMBER'

/** The end of a GRANT that lets the member act as the role. */
export const toSetOption = (info: ServerInfo): string => hasSetOption(info) ? ' WITH SET TRUE' : ''

/** The statement that lets `member` act as `role`, for use in a message. */
export function describeGrant (info: ServerInfo, role: string, member: string): string {
  return printable(`grant ${identifier(role)} to ${identifier(member)}${toSetOption(info)}`)
}

/** Describes the user of `adminUrl`, or that of `url` if there is none. */
export async function readAdmin (server: Server): Promise<Admin> {
  const info = await server.getInfo()
  const endpoint = { ...MAIN_DATABASE, isAdmin: server.hasAdmin }
  const [admin] = await server.withClient(endpoint, async (sql) => await sql<[Admin]>`
    select rolname::text as name, rolsuper or rolcreatedb as "canCreateDatabases",
      rolsuper or rolcreaterole as "canCreateRoles",
      pg_catalog.pg_has_role(oid, ${info.user}::name, ${toSetPrivilege(info)}) as "canActAsOwner"
    from pg_catalog.pg_roles where rolname = current_user`)
  return admin
}

export function describeAdminCannotActAsOwner (info: ServerInfo, { name }: Admin): string {
  return `The user of adminUrl, ${quote(name)}, may not act as ${quote(info.user)}. ` +
    `Run: ${describeGrant(info, info.user, name)}`
}
