// Gives each schema tenant a role that can use its schema and no other tenant's. The role is found in the schema's list
// of privileges, so no table records it, and it survives a rename of the schema.
//
// The shared role keeps its privileges, so a tenant can always be served as that role instead. Older releases do so,
// and so does this one wherever an own role is missing or could do less.
import { PostgresError, type ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import { RESET_SESSION, type Server, type ServerInfo } from '../pool/server.js'
import { INSUFFICIENT_PRIVILEGE } from '../sql/error-codes.js'
import { CommonGrants, GRANT_LOCK } from './common-grants.js'
import { findCommonRoleGap, syncCommonRole, type CommonRole } from './common-role.js'
import { findDifferences, isOurs, syncMirror, type Mirror } from './mirror-grants.js'
import { readAdmin, toSetOption, toSetPrivilege } from './role-membership.js'
import { assertUnused, claimRole } from './role-supply.js'
import { buildDefaultName, tryAsAdmin } from './roles.js'
import { describeOwnership, listUnusedRoles, readSchemaRoles, type SchemaRoles } from './schema-roles.js'

export type RoleOutcome =
  | { readonly role: string, readonly isChanged: boolean }
  | { readonly role: null, readonly reason: string }

export interface Obstacle {
  readonly reason: string
  /** Whether the tenant has a role, which running processes may be using, and which can do less than the shared one. */
  readonly isRoleLacking: boolean
}

/** Runs first in each transaction that changes a tenant, and may throw. */
export type Guard = (sql: ISql) => Promise<void>

const DEPENDENT_OBJECTS = '2BP01'
const REQUESTER = Symbol('role lookups')
const GAP_TTL_MS = 30_000

const OPEN_POLICY_REASON = 'One of its tables has row security and no policy. Write a policy, or disable row security'

export class OwnRoles {
  readonly #cluster: Cluster
  /** For each server, why its tenants cannot use their own roles. The keys are as in `Roles`. */
  #gaps = new WeakMap<ServerInfo, { gap: Promise<string | undefined>, expiresAt: number }>()
  readonly #hasGroups = new WeakSet<ServerInfo>()

  constructor (cluster: Cluster) {
    this.#cluster = cluster
  }

  /** `false` if the app has named the role of schema tenants, or has turned it off. */
  appliesTo ({ isolation }: Pick<Location, 'isolation'>): boolean {
    return isolation === 'schema' && this.#cluster.settings.roles.schema === undefined
  }

  /** The role that the tenant's statements run as, or `undefined` for the shared role. */
  async find (location: Location): Promise<string | undefined> {
    if (!this.appliesTo(location)) return undefined
    const server = this.#cluster.getServer(location.server)
    const info = await server.getInfo()
    const read = async (sql: ISql): Promise<SchemaRoles | undefined> => await this.#read(sql, info, location)
    const roles = await server.withClient(MAIN_DATABASE, read, REQUESTER)
    if (roles?.own == null || roles.hasOpenPolicy) return undefined
    return await this.#findGap(server) === undefined ? roles.own : undefined
  }

  /** Says why the tenant cannot get or use a role of its own, if it cannot. */
  async findObstacle (location: Location): Promise<Obstacle | undefined> {
    const server = this.#cluster.getServer(location.server)
    const info = await server.getInfo()
    const roles = await server.withClient(MAIN_DATABASE, async (sql) => await this.#read(sql, info, location))
    if (roles?.hasOpenPolicy === true) return { reason: OPEN_POLICY_REASON, isRoleLacking: false }
    const hasRole = roles?.own != null
    const reason = await this.#findGap(server) ??
      (hasRole ? undefined : await this.#findOwnership(server, location) ?? await describeIfCannotCreate(server))
    return reason === undefined ? undefined : { reason, isRoleLacking: hasRole }
  }

  /** Creates the tenant's role unless it has one, and brings its privileges up to date. It can be repeated. */
  async give (location: Location, guard?: Guard): Promise<RoleOutcome> {
    const server = this.#cluster.getServer(location.server)
    const info = await server.getInfo()
    const { lockTimeoutSql } = this.#cluster
    const sync = async (created?: string): Promise<[SchemaRoles | undefined, boolean]> =>
      await server.withTransaction(MAIN_DATABASE, lockTimeoutSql, async (sql) => {
        await guard?.(sql)
        if (created !== undefined) await assertUnused(sql, created)
        const roles = await this.#read(sql, info, location)
        const withNew = roles && { ...roles, own: roles.own ?? created ?? null }
        return [withNew, withNew !== undefined && await this.#sync(sql, info, location, withNew)]
      })

    const [roles, isChanged] = await sync()
    if (roles === undefined) return { role: null, reason: 'Its schema is missing' }
    if (roles.hasOpenPolicy) return { role: null, reason: OPEN_POLICY_REASON }
    if (!roles.isGranted) return { role: null, reason: 'Its schema has lost its grants. Run migrate first' }
    const refusal = roles.own === null
      ? await this.#findOwnership(server, location) ?? await this.#createGroups(server, info)
      : undefined
    const reason = refusal ?? await this.#findGap(server)
    if (reason !== undefined) return { role: null, reason }
    if (roles.own !== null) return { role: roles.own, isChanged }

    const name = await claimRole(server, { ...roles, ...this.#getNames(info) }).catch((error: unknown) => {
      if (error instanceof PostgresError && error.code === INSUFFICIENT_PRIVILEGE) return error
      throw error
    })
    if (typeof name !== 'string') return { role: null, reason: describeRefusal(server, name) }
    let role: string | null | undefined
    try {
      role = (await sync(name))[0]?.own
    } finally {
      // If the grants were committed after all, Postgres refuses this.
      if (role !== name) await dropRole(server, name).catch(() => {})
    }
    return role == null ? { role: null, reason: 'Its schema is missing' } : { role, isChanged: true }
  }

  /** For a transaction that may have changed the shared role's privileges or policies in the tenant's schema. */
  async syncSchema (sql: ISql, location: Location): Promise<void> {
    if (!this.appliesTo(location)) return
    const info = await this.#cluster.getServer(location.server).getInfo()
    const roles = await this.#read(sql, info, location)
    if (roles !== undefined) await this.#sync(sql, info, location, roles)
  }

  /** For a transaction that may have changed the shared role's privileges outside the tenants' schemas. */
  async syncCommon (sql: ISql, location: Location): Promise<void> {
    if (!this.appliesTo(location)) return
    const info = await this.#cluster.getServer(location.server).getInfo()
    await syncCommonRole(sql, this.#getCommonRole(info))
  }

  /** Copies to the tenant's role, if it has one, what the shared role has been given by hand. */
  async repair (location: Location): Promise<void> {
    const server = this.#cluster.getServer(location.server)
    const info = await server.getInfo()
    const inTransaction = async (work: (sql: ISql) => Promise<unknown>): Promise<unknown> =>
      await server.withTransaction(MAIN_DATABASE, this.#cluster.lockTimeoutSql, work)
    await inTransaction(async (sql) => {
      const target = (await this.#read(sql, info, location))?.own
      if (target == null) return
      await syncMirror(sql, { source: this.#getNames(info).shared, target, schemas: [location.schema] }, GRANT_LOCK)
    })
    // GRANT_LOCK is taken after the tables' locks, so one transaction cannot do both.
    await inTransaction(async (sql) => await this.syncCommon(sql, location))
  }

  /** Whether `give` would change the privileges in a schema that has its role. */
  async isOutdated (sql: ISql, location: Location, own: string): Promise<boolean> {
    const info = await this.#cluster.getServer(location.server).getInfo()
    const mirror = { source: this.#getNames(info).shared, target: own, schemas: [location.schema] }
    return (await findDifferences(sql, mirror)).some(isOurs)
  }

  /** Makes the next calls look at their servers again. */
  refresh (): void {
    this.#gaps = new WeakMap()
  }

  /** The roles to which another owner has to grant something for the tenants of `role` to have it. */
  async listGrantees (location: Location, role: string): Promise<string[]> {
    if (!this.appliesTo(location)) return [role]
    const server = this.#cluster.getServer(location.server)
    const { shared, common } = this.#getNames(await server.getInfo())
    const found = await server.withClient(MAIN_DATABASE, async (sql) => await sql`
      select from pg_catalog.pg_roles where rolname = ${common}`, REQUESTER)
    return found.count === 0 ? [shared] : [shared, common]
  }

  /**
   * Drops the roles of this database whose schemas are gone, including those that a crash or an older release left. A
   * role stays while a copy of the database or of the schema has grants to it.
   */
  async dropUnused (server: Server): Promise<void> {
    const { common } = this.#getNames(await server.getInfo())
    const unused = await server.withClient(MAIN_DATABASE, async (sql) => await listUnusedRoles(sql, common))
    for (const name of unused) {
      const err = await dropRole(server, name)
      if (err !== undefined) this.#cluster.app.log?.warn({ err, role: name }, 'could not drop the role of a schema')
    }
  }

  /**
   * The owner role reaches the own roles through `group`, which is NOINHERIT. Postgres would otherwise go through
   * thousands of roles whenever it checks one of the owner's privileges.
   */
  #getNames ({ user }: ServerInfo): { shared: string, common: string, group: string } {
    const toName = (kind: string): string => buildDefaultName(this.#cluster.settings.systemSchema, kind, user)
    return { shared: toName('schema'), common: toName('common'), group: toName('tenants') }
  }

  #getCommonRole (info: ServerInfo): CommonRole {
    const { shared, common } = this.#getNames(info)
    const { schemas } = new CommonGrants(this.#cluster.settings, { rowSchema: undefined, closesOtherRelations: true })
    return { name: common, shared, schemas }
  }

  /** Resolves to the reason if the common role and the group cannot be made. */
  async #createGroups (server: Server, info: ServerInfo): Promise<string | undefined> {
    if (this.#hasGroups.has(info)) return undefined
    const cannotCreate = await describeIfCannotCreate(server)
    if (cannotCreate !== undefined) return cannotCreate
    const { common, group } = this.#getNames(info)
    const [{ isDone }] = await server.withClient(MAIN_DATABASE, async (sql) => await sql<[{ isDone: boolean | null }]>`
      select pg_catalog.pg_has_role(pg_catalog.to_regrole(${identifier(group)}), ${toSetPrivilege(info)})
        and pg_catalog.to_regrole(${identifier(common)}) is not null as "isDone"`)
    const statements = [
      `create role ${identifier(common)} nologin`,
      `create role ${identifier(group)} nologin noinherit`,
      `grant ${identifier(group)} to ${identifier(info.user)}${toSetOption(info)}`
    ]
    for (const statement of isDone === true ? [] : statements) {
      const refusal = await tryAsAdmin(server, statement)
      if (refusal !== undefined) return describeRefusal(server, refusal)
    }
    await server.withTransaction(MAIN_DATABASE, this.#cluster.lockTimeoutSql, async (sql) =>
      await syncCommonRole(sql, this.#getCommonRole(info)))
    this.#gaps.delete(info)
    this.#hasGroups.add(info)
    return undefined
  }

  async #findOwnership (server: Server, { schema }: Location): Promise<string | undefined> {
    const { shared } = this.#getNames(await server.getInfo())
    return await server.withClient(MAIN_DATABASE, async (sql) => await describeOwnership(sql, schema, shared))
  }

  /** Says what the shared role has outside the tenants' schemas that their own roles cannot be given. */
  async #findGap (server: Server): Promise<string | undefined> {
    const info = await server.getInfo()
    const known = this.#gaps.get(info)
    if (known !== undefined && known.expiresAt > Date.now()) return await known.gap
    const gap = server.withClient(MAIN_DATABASE, async (client) => await client.begin(async (sql) => {
      await sql.unsafe(`${RESET_SESSION}; set local jit = off`)
      return await findCommonRoleGap(sql, this.#getCommonRole(info))
    }), REQUESTER)
    this.#gaps.set(info, { gap, expiresAt: Date.now() + GAP_TTL_MS })
    gap.catch(() => this.#gaps.delete(info))
    return await gap
  }

  async #sync (sql: ISql, info: ServerInfo, { schema }: Location, { own, foreign }: SchemaRoles): Promise<boolean> {
    const mirrors: Mirror[] = [
      ...foreign.map((target) => ({ source: null, target, schemas: [schema] })),
      ...own === null ? [] : [{ source: this.#getNames(info).shared, target: own, schemas: [schema] }]
    ]
    let isChanged = false
    for (const mirror of mirrors) isChanged = await syncMirror(sql, mirror) || isChanged
    return isChanged
  }

  async #read (sql: ISql, info: ServerInfo, { schema }: Location): Promise<SchemaRoles | undefined> {
    return await readSchemaRoles(sql, info, schema, this.#getNames(info))
  }
}

function describeRefusal (server: Server, error: PostgresError): string {
  return `The server ${server.name} refused to make a role (${printable(error.message)}). ` +
    "Set adminUrl to the user who made the plugin's other roles"
}

async function describeIfCannotCreate (server: Server): Promise<string | undefined> {
  const { name, canCreateRoles } = await readAdmin(server)
  if (canCreateRoles) return undefined
  return `The user ${quote(name)} may not make roles. Give it CREATEROLE${server.hasAdmin ? '' : ', or set adminUrl'}`
}

/** Resolves to the error if Postgres refuses. */
async function dropRole (server: Server, name: string): Promise<PostgresError | undefined> {
  return await tryAsAdmin(server, `drop role if exists ${identifier(name)}`).catch((error: unknown) => {
    // Two purges can drop the same role at once, which Postgres reports as an internal error.
    if (error instanceof PostgresError && [DEPENDENT_OBJECTS, 'XX000', '42704'].includes(error.code)) return undefined
    throw error
  })
}
