// Version 1 of a schema tenant's own role, of a lifted policy and of a companion index, as literal SQL.
import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { kindsOf, listOwnRoles, roleOf, summarise, tenantTableSql } from '../database/own-access.js'
import { databaseApp, valuesOf } from '../helpers/database.js'
import { query, testPostgres } from '../helpers/postgres.js'

t.test('a role, a lifted policy and a companion index of version 1 are used as they are', async (t) => {
  const { url, user } = await testPostgres(t)
  const files = { '0000_init': `${tenantTableSql('people', 'email text')} create index on people (lower(email))` }
  const open = async (options = {}) =>
    await databaseApp(t, url, { files, prefix: 'tenant_', core: { store: postgresStore({ url }) }, ...options })
  await open()
  await (await open({ role: { schema: `tenancy_schema_${user}` } })).add('a')
  const [{ role, schema }] = await query(url, `
    select concat('tenancy_own_', oid, '_0123456789abcdef') as role, 'tenant_a'::regnamespace::oid as schema
    from pg_database where datname = current_database()`)
  await query(url, `
    create role tenancy_common_${user};
    create role tenancy_tenants_${user} noinherit role ${user};
    create role ${role} in role tenancy_common_${user} role tenancy_tenants_${user};
    comment on role ${role} is 'fastify-tenancy schema ${schema}';
    grant usage on schema tenant_a to ${role};
    grant select, insert, update, delete on tenant_a.people to ${role};
    alter default privileges in schema tenant_a grant select, insert, update, delete on tables to ${role};
    alter default privileges in schema tenant_a grant all on sequences to ${role};
    create function tenant_a.tenancy_is_own_role () returns boolean language sql immutable parallel safe
      as $$select current_user operator(pg_catalog.=) '${role}'$$;
    alter policy tenancy_isolation on tenant_a.people
      using (tenant_id = nullif(current_setting('tenancy.tenant_id', true), '') or tenant_a.tenancy_is_own_role());
    create index tenancy_companion_0123456789abcdef on tenant_a.people (id);
    insert into tenant_a.people values ('a', 1, 'x')`)

  const { tenancy, tenants } = await open()
  t.equal(await tenancy.run('a', async ({ db }) => await roleOf(db)), role)
  t.strictSame(await tenancy.run('a', async ({ db }) => await valuesOf(db, 'select id from people')), [1])
  t.strictSame(await kindsOf(tenancy), [])
  t.strictSame(summarise(await tenancy.migrations.upgrade()), [['a', 'current', '']])
  await tenants.delete('a')
  await tenants.purge('a')
  t.strictSame(await listOwnRoles(url), [])
})
