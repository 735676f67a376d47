// The history of an app: 300 migrations, in the mix that a product's folder has after some years.
const TENANT = "nullif(current_setting('tenancy.tenant_id', true), '')"
const TABLES = 60

const tenantTable = (name: string, columns: string): string => `
  create table "${name}" (
    tenant_id text not null default ${TENANT}, id serial, created_at timestamptz not null default now(),
    updated_at timestamptz not null default now(), ${columns}, primary key (tenant_id, id)
  );
  alter table "${name}" enable row level security;
  create policy tenancy_base on "${name}" using (true);
  create policy tenancy_isolation on "${name}" as restrictive using (tenant_id = ${TENANT});
  create trigger touch before update on "${name}" for each row execute function touch();`

const FIRST = `
  create function touch () returns trigger language plpgsql as $$ begin new.updated_at = now(); return new; end $$;
  ${tenantTable('roles', 'name text not null')}`

/** A migration or the seed runs this. The rows get the tenant's id and the time from their defaults. */
export const INSERT_ROLES = "insert into roles (name) values ('owner'), ('member')"

/** An SQL view, a function or a constraint. */
function buildExtra (table: string, index: number): string {
  if (index % 3 === 0) {
    return `create view "public"."open_${table}" with (security_invoker) as select id, title from "${table}"`
  }
  if (index % 3 === 2) return `alter table "${table}" add constraint "${table}_title" check (length(title) < 200)`
  return `create function "public"."count_${table}" () returns bigint language sql set search_path = public
    as $$ select count(*) from public."${table}" $$`
}

function buildTableHistory (index: number): string[] {
  const [table, parent] = [`items_${index}`, index === 0 ? 'roles' : `items_${index - 1}`]
  return [
    `${index === 0 ? FIRST : ''}
    ${tenantTable(table, 'title text not null, body text, parent_id integer, data jsonb')}`,
    `alter table "${table}" add constraint "${table}_parent" foreign key (tenant_id, parent_id)
      references "public"."${parent}" (tenant_id, id);
    create index "${table}_by_parent" on "${table}" (tenant_id, parent_id);`,
    `create type "public"."${table}_status" as enum ('draft', 'open', 'closed');
    alter table "${table}" add column status "${table}_status" not null default 'draft';`,
    `alter table "${table}" add column slug text;
    update "${table}" set slug = lower(title);
    create unique index "${table}_by_slug" on "${table}" (tenant_id, slug);`,
    buildExtra(table, index)
  ]
}

export const MIGRATIONS: readonly string[] = Array.from({ length: TABLES }, (_, at) => buildTableHistory(at)).flat()

/** It needs the roles, a function that names its schema, and the column of a late migration. */
export const FIRST_QUERY = `
  select string_agg(tenant_id || ' ' || name, ', ' order by id) || ', ' || count_items_58() ||
    (select count(slug) from items_59) as answer
  from roles`

export const expectedAnswer = (id: string): string => `${id} owner, ${id} member, 00`
