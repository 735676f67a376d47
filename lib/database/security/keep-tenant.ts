import { identifier } from '../../shared/postgres/quote.js'
import { findProtection, KEEP_TENANT, type Relation } from '../sql/catalogue.js'
import { toQualifiedName } from '../sql/identifiers.js'

/**
 * Builds the trigger that stops a row from changing its tenant, if the table needs it and lacks it. With shared writes
 * a tenant could otherwise give a sibling's row its own id, because no policy can compare a row's old and new values.
 * drizzle-kit writes no triggers, so this one is created along with the grant that opens the table.
 */
export function buildKeepTenantDdl (relation: Relation): string[] {
  const protection = findProtection(relation)
  if (protection === undefined || relation.sharedInsert === null || relation.hasKeepTenantTrigger) return []
  const schema = identifier(relation.schema)
  const column = identifier(protection.column)
  return [
    `create or replace function ${schema}.${KEEP_TENANT} () returns trigger language plpgsql as $$ begin
      raise exception 'a row of % cannot change its tenant', tg_table_name using errcode = 'insufficient_privilege';
    end $$`,
    `create or replace trigger ${KEEP_TENANT} before update on ${toQualifiedName(relation)} for each row
      when (old.${column} is distinct from new.${column}
        and pg_catalog.current_setting('tenancy.tenant_id', true) <> '')
      execute function ${schema}.${KEEP_TENANT}()`
  ]
}
