import t from 'tap'
import { databaseApp, valuesOf } from '../helpers/database.js'
import { query, testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)

/** Version 1, as two releases left it: the first listed `plans`, and the second added `flags`. Never edit it. */
const VERSION_1 = `
  create schema tenancy;
  create table tenancy.format_versions (component text primary key, version integer not null);
  insert into tenancy.format_versions values ('shared_table_lists', 1);
  create table tenancy.shared_table_lists (checksum text primary key, tables jsonb not null, state text not null);
  insert into tenancy.shared_table_lists values
    ('f801abdf77339c590947beda964ff5d9c2106bb21fa2e9cf41ab96d73e5008d3',
      '[{"name": "plans", "schema": "public", "isWritable": false}]', 'replaced'),
    ('d5b46fdc497f808189c066c09ffb6d23deb1ec94b382faae4f66814e6ec9bc02',
      '[{"name": "flags", "schema": "public", "isWritable": true},
        {"name": "plans", "schema": "public", "isWritable": false}]', 'active')`

t.test('an app knows its own list among the stored ones, and leaves the tables of a later one open', async (t) => {
  const url = await server.newDatabase()
  const role = `tenancy_schema_${server.user}`
  await query(url, `${VERSION_1}; create table plans (); create table flags (n integer);
    create role ${role}; grant select, insert, update, delete on flags to ${role}`)
  const { add } = await databaseApp(t, url, { files: {}, sharedTables: { read: ['plans'] } })
  t.strictSame(await valuesOf(await add('a'), 'insert into flags values (1) returning n'), [1])
  const states = await query(url, 'select state from tenancy.shared_table_lists')
  t.strictSame(states, [{ state: 'active' }, { state: 'active' }])
})
