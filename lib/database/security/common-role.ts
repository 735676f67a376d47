// Schema tenants' own roles are all members of one common role, which has what the shared role has outside the tenants'
// schemas: the shared tables, for example. Granting those to each role would overflow their lists of privileges.
import type { ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import { OWN_ROLE_PREFIX } from '../sql/own-access.js'
import { SCHEMA_LEDGER } from '../sql/system-tables.js'
import { GRANT_LOCK } from './common-grants.js'
import { findDifferences, syncMirror, type Mirror } from './mirror-grants.js'

export interface CommonRole {
  readonly name: string
  /** The role that schema tenants share if they have none of their own. */
  readonly shared: string
  /** The schemas that the options name as common. */
  readonly schemas: readonly string[]
}

interface Reach {
  readonly schemas: string[]
  /** What the shared role has that cannot be copied. */
  readonly extra: string | null
}

/**
 * Resolves to `undefined` if the common role does not exist. Further schemas count if either role can use them,
 * unless they have a tenant's ledger or a tenant's own role.
 */
async function readReach (sql: ISql, { name, shared, schemas }: CommonRole): Promise<Reach | undefined> {
  const [reach] = await sql<Reach[]>`
    select array(
        select nspname::text from (
          select oid, nspname, nspacl from pg_namespace
          where oid not in (select relnamespace from pg_class where relname = ${SCHEMA_LEDGER}) offset 0
        ) n
        where nspname !~ '^(pg_|information_schema$)' and strpos(concat(nspacl), ${OWN_ROLE_PREFIX}) = 0
          and (has_schema_privilege(shared, n.oid, 'USAGE') or has_schema_privilege(common, n.oid, 'USAGE'))
      ) as schemas,
      coalesce(
        (select 'is a member of ' || min(roleid::regrole::text) from pg_auth_members where member = shared),
        (select 'has a user mapping for ' || min(srvname::text) from pg_user_mappings where umuser = shared)
      ) as extra
    from to_regrole(${identifier(shared)}) as shared, to_regrole(${identifier(name)}) as common
    where common is not null`
  return reach && { ...reach, schemas: [...new Set([...schemas, ...reach.schemas])] }
}

const toMirror = ({ name, shared }: CommonRole, { schemas }: Reach): Mirror =>
  ({ source: shared, target: name, schemas, withDatabase: true })

/** Resolves to whether anything changed. It must run in a transaction. */
export async function syncCommonRole (sql: ISql, role: CommonRole): Promise<boolean> {
  const reach = await readReach(sql, role)
  return reach !== undefined && await syncMirror(sql, toMirror(role, reach), GRANT_LOCK)
}

/** Says what tenants would lose by leaving the shared role, because the plugin cannot give it to the common role. */
export async function findCommonRoleGap (sql: ISql, role: CommonRole): Promise<string | undefined> {
  const reach = await readReach(sql, role)
  if (reach === undefined) return undefined
  if (reach.extra !== null) {
    return `The role ${quote(role.shared)} ${printable(reach.extra)}, which tenants' own roles would lack. ` +
      'Replace that with grants to the role itself'
  }
  const cures = (await findDifferences(sql, toMirror(role, reach)))
    .filter(({ statement, otherOwner }) => otherOwner !== null && /^(?:grant|alter policy)/.test(statement))
    .map(({ statement, otherOwner }) => `As ${otherOwner}, run: ${statement}`)
  if (cures.length === 0) return undefined
  return `The role ${quote(role.shared)} has privileges that the user of url may not give to tenants' own roles. ` +
    printable(cures.join('. '))
}
