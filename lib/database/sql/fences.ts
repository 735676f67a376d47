// The SQL that keeps a tenant out of a location during and after a move. Every process calls the function `enter`, of
// whichever release it is, so the checks are in that function. All names and numbers here are stored formats.
//
// - Each transaction holds its tenant's advisory lock in shared mode. A move pauses the tenant by taking that lock in
//   exclusive mode, which also waits for the transactions that are running.
// - A fence is a sequence for one tenant and one schema. Its value is 0 while it is open, and otherwise the id of the
//   move that closed it. It is not a row, because a transaction's snapshot could be too old to see a row change.
import { createHash } from 'node:crypto'
import { identifier, literal } from '../../shared/postgres/quote.js'
import type { SetupStep } from '../../shared/postgres/versioned-setup.js'
import { buildEnterDefinition } from './system-tables.js'

/** The SQLSTATE that `enter` raises while the tenant is paused. */
export const TENANT_PAUSED = 'TN002'
/** The SQLSTATE that `enter` raises at a closed fence. The error's detail is the fence's value. */
export const FENCE_CLOSED = 'TN003'

const NAME_DIGITS = 32

/** The first of the two keys of a tenant's advisory lock. It differs between apps that share a database. */
export function toTenantLockClass (quotedSystemSchema: string): number {
  return createHash('sha256').update(`fastify-tenancy tenant ${quotedSystemSchema}`).digest().readUInt32BE() >>> 1
}

/** The arguments of an advisory lock function, for one tenant. The central site's id is the empty string. */
export function buildTenantLockKeys (systemSchema: string, tenantId: string): string {
  return `${toTenantLockClass(identifier(systemSchema))}, pg_catalog.hashtext(${literal(tenantId)})`
}

/** The quoted name of a fence's sequence. `enter` derives the same name in SQL. */
export function toFenceName (systemSchema: string, tenantId: string, schema: string): string {
  const hash = createHash('sha256').update(`${identifier(schema)} ${tenantId}`).digest('hex')
  return `${identifier(systemSchema)}.fence_${hash.slice(0, NAME_DIGITS)}`
}

function buildFenceChecks (schema: string): string {
  return `
      if not pg_catalog.pg_try_advisory_xact_lock_shared(
        ${toTenantLockClass(schema)}, pg_catalog.hashtext(coalesce(tenant, ''))
      ) then
        raise exception 'the tenant is paused for a move or a restore' using errcode = '${TENANT_PAUSED}';
      end if;
      declare
        fence pg_catalog.regclass := pg_catalog.to_regclass(${literal(`${schema}.fence_`)} || pg_catalog.left(
          pg_catalog.encode(pg_catalog.sha256(pg_catalog.convert_to(own_schema || ' ' || tenant, 'UTF8')), 'hex'),
          ${NAME_DIGITS}
        ));
        closed_by bigint;
      begin
        if fence is not null then
          execute pg_catalog.format('select last_value from %s', fence) into closed_by;
          if closed_by <> 0 then
            raise exception 'the tenant has moved' using errcode = '${FENCE_CLOSED}', detail = closed_by;
          end if;
        end if;
      end;`
}

/** For a database in which tenants are moved or restored. Other databases keep the `enter` that has no checks. */
export const FENCE_STEPS: readonly SetupStep[] = [
  (schema) => `create or replace ${buildEnterDefinition(schema, buildFenceChecks(schema))}`
]
