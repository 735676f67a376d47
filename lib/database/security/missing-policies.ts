// Finds the tables and SQL views through which a query would ignore a context: a table that lacks the context's policy,
// as it does until its migration has run, and a view that reads a table with such a policy as the view's owner.
import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { contextPolicy, NO_CONTEXT_MARK } from '../../shared/postgres/session-settings.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import { toLocationKey, type Location } from '../location.js'
import type { Requester } from '../pool/fair-shares.js'
import type { TableContext } from '../settings.js'
import { toQualifiedName } from '../sql/identifiers.js'

export interface MissingPolicy {
  readonly oid: number
  /** The name of the table or view. */
  readonly name: string
  readonly isView: boolean
  /** In lower case. */
  readonly context: string
  readonly isRequired: boolean
}

type Result = readonly MissingPolicy[] | Promise<readonly MissingPolicy[]>

interface CacheEntry {
  result: Result
  expiresAt: number
}

const TTL_IF_NONE_MS = 30_000
/** Short, so that statements work again soon after another process has run the migration. */
const TTL_IF_ANY_MS = 1000
const MAX_LOCATIONS = 25_000

async function findMissingPolicies (
  sql: ISql,
  schema: string,
  contexts: readonly TableContext[]
): Promise<MissingPolicy[]> {
  const wanted = contexts.map(({ table, context, isRequired }) => ({
    path: toQualifiedName({ schema, name: table }),
    context: context.toLowerCase(),
    isRequired,
    policy: contextPolicy(context)
  }))
  const policyPrefix = contextPolicy('')
  return await sql<MissingPolicy[]>`
    select c.oid, relname::text as name, false as "isView", context, "isRequired"
    from pg_catalog.json_to_recordset(${JSON.stringify(wanted)}::text::json)
      as wanted (path text, context text, "isRequired" boolean, policy name)
    join pg_catalog.pg_class c on c.oid = pg_catalog.to_regclass(path)
    where not relrowsecurity or not exists (
      select from pg_catalog.pg_policy
      where polrelid = c.oid and polname = policy and not polpermissive and polqual is not null)
    union
    select v.oid, v.relname::text, true, substr(polname, ${policyPrefix.length + 1}::int),
      strpos(pg_catalog.pg_get_expr(polqual, polrelid), ${NO_CONTEXT_MARK}) > 0
    from pg_catalog.pg_depend own
    join pg_catalog.pg_class v on v.oid = own.objid and v.relkind in ('v', 'm')
    join pg_catalog.pg_rewrite r on ev_class = v.oid
    join pg_catalog.pg_depend d on d.classid = 'pg_catalog.pg_rewrite'::regclass and d.objid = r.oid
      and d.refclassid = 'pg_catalog.pg_class'::regclass
    join pg_catalog.pg_policy on polrelid = d.refobjid and starts_with(polname, ${policyPrefix})
    where own.refclassid = 'pg_catalog.pg_namespace'::regclass
      and own.refobjid = pg_catalog.to_regnamespace(${identifier(schema)})
      and own.classid = 'pg_catalog.pg_class'::regclass
      and not exists (
        select from pg_catalog.pg_options_to_table(v.reloptions)
        where option_name = 'security_invoker' and option_value ~* '^(t|on|y|1)')`
}

export function describeMissingPolicy ({ name, isView, context }: MissingPolicy): { message: string, cure: string } {
  if (isView) {
    return {
      message: `The view ${quote(name)} would bypass the context ${context}`,
      cure: 'Declare it with .with({ securityInvoker: true }), or without Drizzle put ALTER VIEW … SET ' +
        '(security_invoker = true) in a migration, and migrate. Or read its tables instead'
    }
  }
  return {
    message: `The table ${quote(name)} lacks the policy of the context ${context}`,
    cure: 'Generate its migration, and run it'
  }
}

/** Caches the missing policies of each location. */
export class MissingPolicyCache {
  readonly #cluster: Cluster
  readonly #entries = new LRUCache<string, CacheEntry>({ maxSize: MAX_LOCATIONS, sizeCalculation: () => 1 })
  /** Saves building a location's key for every statement. */
  readonly #keys = new WeakMap<Location, string>()

  constructor (cluster: Cluster) {
    this.#cluster = cluster
  }

  /** An expired result that found nothing is refreshed in the background, so only the first statement has to wait. */
  get (location: Location, requester: Requester): Result {
    if (!this.#keys.has(location)) this.#keys.set(location, toLocationKey(location))
    const key = this.#keys.get(location) as string
    const cached = this.#entries.get(key)
    if (cached !== undefined && cached.expiresAt > performance.now()) return cached.result

    const { tableContexts } = this.#cluster.settings
    const loading = this.#cluster.getServer(location.server)
      .withClient(location, (sql) => findMissingPolicies(sql, location.schema, tableContexts), requester)
    const wasEmpty = Array.isArray(cached?.result) && cached.result.length === 0
    const entry: CacheEntry = { result: wasEmpty ? [] : loading, expiresAt: Infinity }
    this.#entries.set(key, entry)
    loading.then((result) => {
      entry.result = result
      entry.expiresAt = performance.now() + (result.length === 0 ? TTL_IF_NONE_MS : TTL_IF_ANY_MS)
    }, () => { entry.expiresAt = 0 })
    return entry.result
  }

  invalidate (location: Location): void {
    this.#entries.delete(toLocationKey(location))
  }
}
