/** A role's name has the oid of its database, so the fixtures in own-access-fixtures/ are loaded into the same one. */
export const CREATE_DATABASE = 'create database recorded oid 900000'

const IS_OWN = "tenant_id = nullif(current_setting('tenancy.tenant_id', true), '')"

/** The migrations of those fixtures. Never edit them. */
export const OWN_ACCESS_FILES = {
  '0000_people': `create table people (
      tenant_id text default current_setting('tenancy.tenant_id'), id integer, email text, primary key (tenant_id, id));
    alter table people enable row level security;
    create policy tenancy_base on people using (true) with check (true);
    create policy tenancy_isolation on people as restrictive using (${IS_OWN}) with check (${IS_OWN});
    create index on people (lower(email))`
}
