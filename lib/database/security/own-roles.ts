// Gives each schema tenant a role that can use its schema and no other tenant's. The role is found in the schema's list
// of privileges, so nothing else records it, and it survives a rename of the schema.
//
// The shared role keeps its privileges, so a tenant can always be served as that role instead. Older releases do so,
// and so does this one wherever an own role is missing or could do less.
import { randomBytes } from 'node:crypto'
import { PostgresError, type ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Requester } from '../pool/fair-shares.js'
import { RESET_SESSION, type Server, type ServerInfo } from '../pool/server.js'
import { OWN_ROLE_PREFIX } from '../sql/own-access.js'
import { OPEN_POLICY } from '../sql/system-tables.js'
import { CommonGrants } from './common-grants.js'
import { findCommonRoleGap, syncCommonRole, type CommonRole } from './common-role.js'
import { findDifferences, isOurs, syncMirror, type Mirror } from './mirror-grants.js'
import { buildHasDefaultGrantsSql } from './own-grants.js'
import { readAdmin, toSetOption, toSetPrivilege } from './role-membership.js'
import { buildDefaultName, tryAsAdmin } from './roles.js'

interface SchemaRoles {
  /** The start of the name of a role that is made for this schema. */
  readonly prefix: string
  readonly own: string | null
  /** Roles that were made for another schema, of which this one is a copy. */
  readonly foreign: readonly string[]
  /** Whether the shared role has been given the schema. */
  readonly isGranted: boolean
  /** An older release rewrites that policy for the shared role alone, which would hide the rows from any other. */
  readonly hasOpenPolicy: boolean
}

export type RoleOutcome =
  | { readonly role: string, readonly isChanged: boolean }
  | { readonly role: null, readonly reason: string }

/** Runs first in each transaction that changes a tenant, and may throw. */
export type Guard = (sql: ISql) => Promise<void>

const DEPENDENT_OBJECTS = '2BP01'
const GAP_TTL_MS = 30_000

const OPEN_POLICY_REASON = 'One of its tables has row security and no policy. Write a policy, or disable row security'

export class OwnRoles {
  readonly #cluster: Cluster
  /** For each server, why its tenants cannot use their own roles. The keys are as in `Roles`. */
  readonly #gaps = new WeakMap<ServerInfo, { gap: Promise<string | undefined>, expiresAt: number }>()
  readonly #hasGroups = new WeakSet<ServerInfo>()

  constructor (cluster: Cluster) {
    this.#cluster = cluster
  }

  /** `false` if the app has named the role of schema tenants, or has turned it off. */
  appliesTo ({ isolation }: Pick<Location, 'isolation'>): boolean {
    return isolation === 'schema' && this.#cluster.settings.roles.schema === undefined
  }

  /** The role that the tenant's statements run as, or `undefined` for the shared role. */
  async find (location: Location, requester: Requester): Promise<string | undefined> {
    if (!this.appliesTo(location)) return undefined
    const server = this.#cluster.getServer(location.server)
    const info = await server.getInfo()
    const read = async (sql: ISql): Promise<SchemaRoles | undefined> => await this.#read(sql, info, location)
    const roles = await server.withClient(MAIN_DATABASE, read, requester)
    if (roles?.own == null || roles.hasOpenPolicy) return undefined
    return await this.#findGap(server) === undefined ? roles.own : undefined
  }

  /** Says why the tenant cannot get a role of its own, if it cannot. */
  async findObstacle (location: Location): Promise<string | undefined> {
    const server = this.#cluster.getServer(location.server)
    const info = await server.getInfo()
    const roles = await server.withClient(MAIN_DATABASE, async (sql) => await this.#read(sql, info, location))
    if (roles?.hasOpenPolicy === true) return OPEN_POLICY_REASON
    return await this.#findGap(server) ?? (roles?.own == null ? await describeIfCannotCreate(server) : undefined)
  }

  /** Creates the tenant's role unless it has one, and brings its privileges up to date. It can be repeated. */
  async give (location: Location, guard?: Guard): Promise<RoleOutcome> {
    const server = this.#cluster.getServer(location.server)
    const info = await server.getInfo()
    const { lockTimeoutSql } = this.#cluster
    const sync = async (created?: string): Promise<[SchemaRoles | undefined, boolean]> =>
      await server.withTransaction(MAIN_DATABASE, lockTimeoutSql, async (sql) => {
        await guard?.(sql)
        const roles = await this.#read(sql, info, location)
        const withNew = roles && { ...roles, own: roles.own ?? created ?? null }
        return [withNew, withNew !== undefined && await this.#sync(sql, info, location, withNew)]
      })

    const [roles, isChanged] = await sync()
    if (roles === undefined) return { role: null, reason: 'Its schema is missing' }
    if (roles.hasOpenPolicy) return { role: null, reason: OPEN_POLICY_REASON }
    if (!roles.isGranted) return { role: null, reason: 'Its schema has lost its grants. Run migrate first' }
    const reason = (roles.own === null ? await this.#createGroups(server, info) : undefined) ??
      await this.#findGap(server)
    if (reason !== undefined) return { role: null, reason }
    if (roles.own !== null) return { role: roles.own, isChanged }

    const name = roles.prefix + randomBytes(4).toString('hex')
    const { common, group } = this.#getNames(info)
    const create = `create role ${identifier(name)} nologin in role ${identifier(common)} role ${identifier(group)}`
    const refusal = await tryAsAdmin(server, create)
    if (refusal !== undefined) return { role: null, reason: describeRefusal(server, refusal) }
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

  /** Whether `give` would change the privileges in a schema that has its role. */
  async isOutdated (sql: ISql, location: Location, own: string): Promise<boolean> {
    const info = await this.#cluster.getServer(location.server).getInfo()
    const mirror = { source: this.#getNames(info).shared, target: own, schemas: [location.schema] }
    return (await findDifferences(sql, mirror)).some(isOurs)
  }

  /** Makes the next call look at the server again. */
  async refresh (server: Server): Promise<void> {
    this.#gaps.delete(await server.getInfo())
  }

  /**
   * Drops the roles of this database whose schemas are gone, including those that a crash or an older release left. A
   * role stays while a copy of the database or of the schema has grants to it.
   */
  async dropUnused (server: Server): Promise<void> {
    const { common } = this.#getNames(await server.getInfo())
    const unused = await server.withClient(MAIN_DATABASE, async (sql) => await sql<Array<{ name: string }>>`
      select name from (
        select member, pg_catalog.pg_get_userbyid(member)::text as name from pg_catalog.pg_auth_members
        where roleid = pg_catalog.to_regrole(${identifier(common)}) offset 0
      ) as roles, pg_catalog.pg_database d
      where datname = pg_catalog.current_database() and starts_with(name, ${OWN_ROLE_PREFIX} || d.oid || '_')
        and split_part(name, '_', 4) not in (select oid::text from pg_catalog.pg_namespace)
        and not exists (
          select from pg_catalog.pg_shdepend
          where refclassid = 'pg_catalog.pg_authid'::regclass and refobjid = member offset 0)`)
    for (const { name } of unused) {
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

  async #findGap (server: Server): Promise<string | undefined> {
    const info = await server.getInfo()
    const known = this.#gaps.get(info)
    if (known !== undefined && known.expiresAt > Date.now()) return await known.gap
    const gap = server.withClient(MAIN_DATABASE, async (client) => await client.begin(async (sql) => {
      await sql.unsafe(`${RESET_SESSION}; set local jit = off`)
      return await findCommonRoleGap(sql, this.#getCommonRole(info))
    }), Symbol('role'))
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

  /**
   * A restored copy has grants to the original's role. So a role is the schema's own only if it was made in this
   * database, and either for this schema or for none other that has it. The common role counts as foreign too, since
   * the schema may have been a common one before it was adopted.
   */
  async #read (sql: ISql, info: ServerInfo, { schema }: Location): Promise<SchemaRoles | undefined> {
    const { shared, common } = this.#getNames(info)
    const [roles] = await sql<SchemaRoles[]>`
      select prefix, own, array_remove(names, own) as foreign,
        ${sql.unsafe(buildHasDefaultGrantsSql('n.oid', shared))} as "isGranted",
        exists (
          select from pg_catalog.pg_depend
          where refclassid = 'pg_catalog.pg_namespace'::regclass and refobjid = n.oid
            and (select true from pg_catalog.pg_policy where polrelid = objid and polname = ${OPEN_POLICY})
        ) as "hasOpenPolicy"
      from pg_catalog.pg_namespace n, pg_catalog.pg_database d,
        concat(${OWN_ROLE_PREFIX}::text, d.oid, '_', n.oid, '_') as prefix,
        lateral (
          select coalesce(array_agg(distinct name), '{}') as names, min(name) filter (where
            starts_with(name, ${OWN_ROLE_PREFIX} || d.oid || '_')
            and pg_catalog.pg_has_role(grantee, pg_catalog.to_regrole(${identifier(common)}), 'USAGE')
            and pg_catalog.pg_has_role(grantee, ${toSetPrivilege(info)})
            and (starts_with(name, prefix) or not exists (
              select from pg_catalog.pg_shdepend
              where refclassid = 'pg_catalog.pg_authid'::regclass and refobjid = grantee
                and classid::int8 = 'pg_catalog.pg_namespace'::regclass::int8
                and dbid = d.oid and objid <> n.oid offset 0))
          ) as own
          from aclexplode(nspacl), cast(pg_catalog.pg_get_userbyid(grantee) as text) as name
          where starts_with(name, ${OWN_ROLE_PREFIX}) or name = ${common}
        ) as granted
      where nspname = ${schema} and datname = pg_catalog.current_database()`
    return roles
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
