// The names of what the plugin adds to a tenant's own schema or database, so that the tenant has a role of its own and
// can use its indexes. They are stored formats.
import { literal } from '../../shared/postgres/quote.js'

/** A schema tenant's own role is named with this, its database's oid and a random part. */
export const OWN_ROLE_PREFIX = 'tenancy_own_'

/** The comment on such a role is this and the oid of the schema that it was claimed for. */
export const OWN_ROLE_COMMENT = 'fastify-tenancy schema '

/** The function that is true only for the role for which a tenant policy is lifted. */
export const IS_OWN_ROLE = 'tenancy_is_own_role'

/** The start of the name of a companion index, which is a copy of another index without the tenant column. */
export const COMPANION_PREFIX = 'tenancy_companion_'

/** Matches `condition OR tenancy_is_own_role()` as Postgres prints it, with or without the function's schema. */
const LIFTED_CONDITION = String.raw`^\((.*) OR (?:"(?:[^"]|"")+"\.|[^\s"]+\.)?${IS_OWN_ROLE}\(\)\)$`

/** For a query of `pg_policy`: the policy's USING condition as it was before it was lifted. */
export const ORIGINAL_CONDITION_SQL =
  `regexp_replace(pg_get_expr(polqual, polrelid), ${literal(LIFTED_CONDITION)}, ${literal('\\1')})`
