import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { ISql } from 'postgres'
import type { ScopeContexts } from '../../core/scope/contexts.js'
import { TenancyError } from '../../shared/errors.js'
import { identifier } from '../../shared/postgres/quote.js'
import { contextPolicy, contextSetting, NO_CONTEXT_MARK } from '../../shared/postgres/session-settings.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Veto } from '../executor/queries.js'
import type { Site } from '../placement/placements.js'
import type { ScopedTable } from '../settings.js'

/** A table or view through which a query would get past a context. */
export interface Gap {
  readonly oid: number
  readonly name: string
  readonly isView: boolean
  /** In lower case. */
  readonly context: string
  readonly isRequired: boolean
}

interface Finding {
  gaps: readonly Gap[] | Promise<readonly Gap[]>
  expiresAt: number
}

const SOUND_MS = 30_000
const UNSOUND_MS = 1000
const MAX_SITES = 25_000
const keyOf = ({ server, database, schema }: Site): string => JSON.stringify([server, database, schema])

/** Tables that lack a context's policy, as before their migration, and views that read such tables as their owner. */
export async function gapsIn (sql: ISql, schema: string, tables: readonly ScopedTable[]): Promise<Gap[]> {
  const wanted = tables.map(({ table, context, isRequired }) => ({
    path: `${identifier(schema)}.${identifier(table)}`,
    context: context.toLowerCase(),
    isRequired,
    policy: contextPolicy(context)
  }))
  return await sql<Gap[]>`
    select c.oid, relname::text as name, false as "isView", context, "isRequired"
    from pg_catalog.json_to_recordset(${JSON.stringify(wanted)}::text::json) as wanted (path text, context text, "isRequired" boolean, policy name)
    join pg_catalog.pg_class c on c.oid = pg_catalog.to_regclass(path)
    where not relrowsecurity or not exists (select from pg_catalog.pg_policy where polrelid = c.oid and polname = policy and not polpermissive and polqual is not null)
    union
    select v.oid, v.relname::text, true, substr(polname, ${contextPolicy('').length + 1}::int), strpos(pg_catalog.pg_get_expr(polqual, polrelid), ${NO_CONTEXT_MARK}) > 0
    from pg_catalog.pg_depend own
    join pg_catalog.pg_class v on v.oid = own.objid and v.relkind in ('v', 'm')
    join pg_catalog.pg_rewrite r on ev_class = v.oid
    join pg_catalog.pg_depend d on d.classid = 'pg_catalog.pg_rewrite'::regclass and d.objid = r.oid and d.refclassid = 'pg_catalog.pg_class'::regclass
    join pg_catalog.pg_policy on polrelid = d.refobjid and starts_with(polname, ${contextPolicy('')})
    where own.refclassid = 'pg_catalog.pg_namespace'::regclass and own.refobjid = pg_catalog.to_regnamespace(${identifier(schema)}) and own.classid = 'pg_catalog.pg_class'::regclass
      and not exists (select from pg_catalog.pg_options_to_table(v.reloptions) where option_name = 'security_invoker' and option_value ~* '^(t|on|y|1)')`
}

export function describeGap ({ name, isView, context }: Gap): { message: string, cure: string } {
  return isView
    ? {
        message: `The view ${quote(name)} would bypass the context ${context}`,
        cure: 'Declare it with .with({ securityInvoker: true }) and migrate, or read its tables instead'
      }
    : {
        message: `The table ${quote(name)} lacks the policy of the context ${context}`,
        cure: 'Generate its migration, and run it'
      }
}

/** Refuses the statements that use a gap while its context matters. */
export function vetoesOf (gaps: readonly Gap[], contexts: ScopeContexts | undefined): Veto[] {
  return gaps
    .filter(
      ({ context, isRequired }) => isRequired || contexts?.settings.some(([name]) => name === contextSetting(context))
    )
    .map((gap) => {
      const { message, cure } = describeGap(gap)
      return { relations: String(gap.oid), error: new TenancyError('NOT_PROVISIONED', `${message}. ${cure}`) }
    })
}

/**
 * What is known of each site's gaps. One that had none is looked at again in the background, so statements wait only
 * the first time.
 */
export class ContextGaps {
  readonly #cluster: Cluster
  readonly #findings = new LRUCache<string, Finding>({ maxSize: MAX_SITES, sizeCalculation: () => 1 })
  readonly #keys = new WeakMap<Site, string>()

  constructor (cluster: Cluster) {
    this.#cluster = cluster
  }

  of (site: Site, holder: string | symbol): readonly Gap[] | Promise<readonly Gap[]> {
    if (!this.#keys.has(site)) this.#keys.set(site, keyOf(site))
    const key = this.#keys.get(site) as string
    const known = this.#findings.get(key)
    if (known !== undefined && known.expiresAt > performance.now()) return known.gaps

    const looking = this.#cluster
      .server(site.server)
      .use(site, async (sql) => await gapsIn(sql, site.schema, this.#cluster.settings.scopedTables), holder)
    const finding: Finding = {
      gaps: Array.isArray(known?.gaps) && known.gaps.length === 0 ? known.gaps : looking,
      expiresAt: Infinity
    }
    this.#findings.set(key, finding)
    looking.then(
      (gaps) =>
        Object.assign(finding, { gaps, expiresAt: performance.now() + (gaps.length === 0 ? SOUND_MS : UNSOUND_MS) }),
      () => {
        finding.expiresAt = 0
      }
    )
    return finding.gaps
  }

  forget (site: Site): void {
    this.#findings.delete(keyOf(site))
  }
}
