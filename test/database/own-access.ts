import { query } from '../helpers/postgres.js'
import { valuesOf } from '../helpers/database.js'

const TENANT = "nullif(current_setting('tenancy.tenant_id', true), '')"

/** A table as `tenantTable` declares it, with `tenantPrimaryKey(id)`. */
export const tenantTableSql = (name, columns) => `
  create table ${name} (
    tenant_id text not null default ${TENANT}, id integer not null, ${columns}, primary key (tenant_id, id));
  alter table ${name} enable row level security;
  create policy tenancy_base on ${name} using (true) with check (true);
  create policy tenancy_isolation on ${name} as restrictive
    using (tenant_id = ${TENANT}) with check (tenant_id = ${TENANT});`

export const FILES = {
  '0000_init': `
    create table notes (id serial primary key, body text);
    ${tenantTableSql('tags', 'label text')}
    ${tenantTableSql('people', 'email text, doc jsonb')}
    create index people_email on people (tenant_id, lower(email));
    create index people_doc on people using gin (doc);`
}

export const FILL = `
  insert into people (id, email, doc)
  select n, 'User' || n || '@example.com', jsonb_build_object('n', n) from generate_series(1, 20000) as n`

export const BY_EMAIL = "select id from people where lower(email) = 'user7@example.com'"
export const BY_DOC = 'select id from people where doc @> \'{"n": 7}\''
export const BY_ID = 'select email from people where id = 7'

/** Whether the plan finds its rows by a condition on an index, other than that on the tenant column. */
export async function usesIndex (db, text) {
  const plan = (await valuesOf(db, `explain ${text}`)).join('\n')
  return /Index Cond: .*(?:lower|doc|\bid\b|score)/.test(plan) && !/Seq Scan|Filter/.test(plan)
}

export const roleOf = async (db) => (await valuesOf(db, 'select current_user::text'))[0]

/** The roles that were made for the schemas of this database. */
export const listOwnRoles = async (url) => (await query(url, `
  select rolname from pg_roles, pg_database d
  where datname = current_database() and starts_with(rolname, 'tenancy_own_' || d.oid || '_') order by 1`
)).map(({ rolname }) => rolname)

export const summarise = (results) => results.map(({ tenantId, status, migrations, error }) =>
  [tenantId, status, error?.message ?? migrations.join(', ')])

export const kindsOf = async (tenancy) => (await tenancy.doctor()).map(({ kind, subject }) => `${kind} ${subject}`)
