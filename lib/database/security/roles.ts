import { createHash } from 'node:crypto'
import { PostgresError } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server, ServerInfo } from '../pool/server.js'
import type { DatabaseSettings } from '../settings.js'
import { INSUFFICIENT_PRIVILEGE } from '../sql/error-codes.js'
import { MAX_NAME_BYTES } from '../sql/identifiers.js'
import type { Isolation } from '../types.js'
import { describeGrant, toSetOption, toSetPrivilege } from './role-membership.js'

interface RoleInfo {
  readonly ignoresPolicies: boolean
  /** Whether the owner role may switch to it. */
  readonly isUsable: boolean
}

/** Another process has created or granted the role in the meantime. */
const ALREADY_DONE: readonly string[] = ['42710', '23505']

/** Roles belong to the whole server, so the name includes the owner role. The name is a stored format. */
export function buildDefaultName (systemSchema: string, kind: string, owner: string): string {
  const name = `${systemSchema}_${kind}_${owner}`
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name
  return `${systemSchema}_${kind}_${createHash('sha256').update(owner).digest('hex').slice(0, 16)}`
}

/** The tenant roles: one for each isolation mode and server, created when the mode is first used on that server. */
export class Roles {
  readonly #settings: DatabaseSettings
  /** The key is a new object when a server's options have changed, and is freed along with its server. */
  readonly #checked = new WeakMap<ServerInfo, Map<Isolation, Promise<string>>>()

  constructor (settings: DatabaseSettings) {
    this.#settings = settings
  }

  /** Resolves to the role's name, or to `null` if the app has turned the mode's role off. */
  async get (server: Server, isolation: Isolation): Promise<string | null> {
    const configured = this.#settings.roles[isolation]
    if (configured === false) return null
    const info = await server.getInfo()
    const byMode = this.#checked.get(info) ?? new Map<Isolation, Promise<string>>()
    const checked = byMode.get(isolation) ?? this.#prepare(server, isolation, configured).catch((error: unknown) => {
      byMode.delete(isolation)
      throw error
    })
    this.#checked.set(info, byMode.set(isolation, checked))
    return await checked
  }

  async #prepare (server: Server, isolation: Isolation, configured: string | undefined): Promise<string> {
    const serverInfo = await server.getInfo()
    const name = configured ?? buildDefaultName(this.#settings.systemSchema, isolation, serverInfo.user)
    let role = await readRole(server, serverInfo, name)
    if (configured === undefined && role?.isUsable !== true) {
      if (role === undefined) await createRole(server, name, isolation)
      // Only its creator may be able to grant a role that exists. The error below then says what to ask for.
      await tryAsAdmin(server, `grant ${identifier(name)} to ${identifier(serverInfo.user)}${toSetOption(serverInfo)}`)
      role = await readRole(server, serverInfo, name)
    }
    const problem = findProblem(serverInfo, name, role, isolation)
    if (problem === undefined) return name
    throw new TenancyError('BAD_OPTION', `The role ${quote(name)} on the server ${server.name} ${problem}`)
  }
}

function findProblem (
  info: ServerInfo,
  name: string,
  role: RoleInfo | undefined,
  isolation: Isolation
): string | undefined {
  if (role === undefined) return `does not exist. Create it, or remove role.${isolation}`
  if (role.ignoresPolicies) {
    return 'would ignore policies. It must be no superuser, lack BYPASSRLS, and be no member of the owner'
  }
  if (role.isUsable) return undefined
  return `cannot be taken by the user of url. Grant it to that user: ${describeGrant(info, name, info.user)}`
}

async function readRole (server: Server, info: ServerInfo, name: string): Promise<RoleInfo | undefined> {
  const { user } = info
  const [role] = await server.withClient(MAIN_DATABASE, async (sql) => await sql<RoleInfo[]>`
    select rolsuper or rolbypassrls or pg_catalog.pg_has_role(oid, ${user}::name, 'MEMBER') as "ignoresPolicies",
      pg_catalog.pg_has_role(${user}::name, oid, ${toSetPrivilege(info)}) as "isUsable"
    from pg_catalog.pg_roles where rolname = ${name}`, Symbol('role'))
  return role
}

/** Runs a statement on a role. Resolves to the error if the user lacks the privilege. */
export async function tryAsAdmin (server: Server, statement: string): Promise<PostgresError | undefined> {
  try {
    const endpoint = { ...MAIN_DATABASE, isAdmin: server.hasAdmin }
    await server.withClient(endpoint, async (sql) => await sql.unsafe(statement), Symbol('role'))
  } catch (error) {
    if (error instanceof PostgresError && error.code === INSUFFICIENT_PRIVILEGE) return error
    if (!(error instanceof PostgresError) || !ALREADY_DONE.includes(error.code)) throw error
  }
  return undefined
}

async function createRole (server: Server, name: string, isolation: Isolation): Promise<void> {
  const cause = await tryAsAdmin(server, `create role ${identifier(name)} nologin`)
  if (cause === undefined) return
  const withoutRoles = isolation === 'row'
    ? 'If the server allows no further roles, row mode cannot work on it: use schema mode, with role: false'
    : 'If the server allows no further roles, set role: false, which needs tables with no policy'
  const user = server.hasAdmin ? `adminUrl of the server ${server.name}` : `the server ${server.name}`
  throw new TenancyError(
    'BAD_OPTION',
    `The user of ${user} may not make the role for ${isolation} tenants. ` +
      `Give it CREATEROLE,${server.hasAdmin ? '' : ' set adminUrl,'} or name an existing role in role.${isolation}. ` +
      withoutRoles,
    { cause }
  )
}
