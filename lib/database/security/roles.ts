import { createHash } from 'node:crypto'
import { PostgresError, type ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import type { Identity, Server } from '../pool/server.js'
import type { DatabaseSettings } from '../settings.js'
import { MAX_NAME_BYTES } from '../sql/identifiers.js'
import type { Isolation } from '../types.js'

interface RoleFacts {
  ignoresPolicies: boolean
  isUsable: boolean
}

const MADE_BY_ANOTHER: readonly string[] = ['42710', '23505']
const INSUFFICIENT_PRIVILEGE = '42501'

/** Roles belong to the whole server, so the name tells apart the apps of two owners. This is a stored format. */
function defaultName (systemSchema: string, isolation: Isolation, owner: string): string {
  const name = `${systemSchema}_${isolation}_${owner}`
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name
  return `${systemSchema}_${isolation}_${createHash('sha256').update(owner).digest('hex').slice(0, 16)}`
}

/** The roles that tenants' statements run as: one per mode and server, made when the mode is first used there. */
export class Roles {
  readonly #settings: DatabaseSettings
  readonly #checked = new Map<string, Promise<string>>()

  constructor (settings: DatabaseSettings) {
    this.#settings = settings
  }

  /** `null` where statements run as the owner. */
  async of (server: Server, isolation: Isolation): Promise<string | null> {
    const named = this.#settings.roles[isolation]
    if (named === false && isolation === 'row') {
      throw new TenancyError(
        'BAD_OPTION',
        'A row tenant needs a role, because the owner ignores policies. Remove role: false'
      )
    }
    if (named === false) return null
    const key = `${server.name} ${isolation}`
    const checked = this.#checked.get(key) ?? this.#check(server, isolation, named).catch((error: unknown) => {
      this.#checked.delete(key)
      throw error
    })
    this.#checked.set(key, checked)
    return await checked
  }

  async #check (server: Server, isolation: Isolation, named: string | undefined): Promise<string> {
    const owner = await server.identity()
    const name = named ?? defaultName(this.#settings.systemSchema, isolation, owner.user)
    const look = async (): Promise<RoleFacts | undefined> =>
      await server.use({ database: null }, async (sql) => await factsOf(sql, name, owner), Symbol('role'))
    let facts = await look()
    if (named === undefined && facts?.isUsable !== true) {
      await create(server, name, owner, isolation)
      facts = await look()
    }
    const subject = `The role ${quote(name)} on the server ${server.name}`
    if (facts === undefined) {
      throw new TenancyError('BAD_OPTION', `${subject} does not exist. Create it, or remove role.${isolation}`)
    }
    if (facts.ignoresPolicies) {
      throw new TenancyError(
        'BAD_OPTION',
        `${subject} would ignore policies. It must be no superuser, lack BYPASSRLS, and be no member of the owner`
      )
    }
    if (!facts.isUsable) {
      throw new TenancyError('BAD_OPTION', `${subject} cannot be taken by the user of url. Grant it to that user`)
    }
    return name
  }
}

async function factsOf (sql: ISql, name: string, owner: Identity): Promise<RoleFacts | undefined> {
  const [facts] = await sql<RoleFacts[]>`
    select rolsuper or rolbypassrls or pg_catalog.pg_has_role(oid, ${owner.user}::name, 'MEMBER') as "ignoresPolicies",
      pg_catalog.pg_has_role(${owner.user}::name, oid, ${owner.version >= 160_000 ? 'SET' : 'MEMBER'}) as "isUsable"
    from pg_catalog.pg_roles where rolname = ${name}`
  return facts
}

async function create (server: Server, name: string, owner: Identity, isolation: Isolation): Promise<void> {
  await server.use({ database: null, isAdmin: server.hasAdmin }, async (sql) => {
    for (const statement of [
      `create role ${identifier(name)} nologin`,
      `grant ${identifier(name)} to ${identifier(owner.user)}`
    ]) {
      try {
        await sql.unsafe(statement)
      } catch (cause) {
        if (cause instanceof PostgresError && MADE_BY_ANOTHER.includes(cause.code)) continue
        if (!(cause instanceof PostgresError) || cause.code !== INSUFFICIENT_PRIVILEGE) throw cause
        throw new TenancyError(
          'BAD_OPTION',
          `The user of the server ${server.name} may not make the role for ${isolation} tenants. ` +
            `Give it CREATEROLE, set adminUrl, or name an existing role in role.${isolation}`,
          { cause }
        )
      }
    }
  }, Symbol('role'))
}
