import { identifier } from '../../shared/postgres/quote.js'
import { KEEP_TENANT, protectionOf, type Relation } from '../sql/catalogue.js'

/**
 * No policy can compare a row's old and new values, so with shared writes a tenant could relabel a sibling's row. This
 * trigger refuses that. drizzle-kit writes no triggers, so it is made along with the grant that opens the table.
 */
export function keepTenantDdl (relation: Relation): string[] {
  const protection = protectionOf(relation)
  if (protection === undefined || relation.sharedInsert === null || relation.keepsTenant) return []
  const schema = identifier(relation.schema)
  const column = identifier(protection.column)
  return [
    `create or replace function ${schema}.${KEEP_TENANT} () returns trigger language plpgsql as $$ begin
      raise exception 'a row of % cannot change its tenant', tg_table_name using errcode = 'insufficient_privilege';
    end $$`,
    `create or replace trigger ${KEEP_TENANT} before update on ${schema}.${identifier(relation.name)} for each row
      when (old.${column} is distinct from new.${column} and pg_catalog.current_setting('tenancy.tenant_id', true) <> '') execute function ${schema}.${KEEP_TENANT}()`
  ]
}
