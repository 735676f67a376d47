import t from 'tap'
import { parseArguments } from '../../../lib/cli/arguments.js'
import { tenantTable as command } from '../../../lib/cli/commands/tenant-table.js'
import { MODES } from '../../helpers/database.js'
import { testPostgres } from '../../helpers/postgres.js'
import { tenantTableSql as table } from '../migrations/folders.js'
import { transferApp, values } from './fixture.js'

const server = await testPostgres(t)

const TABLES = `
  ${table('users', 'id serial primary key, number serial unique, unique (tenant_id, id)')}
  ${table('posts', `id bigint generated always as identity primary key, author integer,
    foreign key (tenant_id, author) references users (tenant_id, id) on delete cascade`)}
  ${table('files', 'id uuid primary key default gen_random_uuid()')}
  ${table('tags', 'id serial, name text unique, primary key (tenant_id, id)')}`

const listProblems = async (tenancy) => (await tenancy.doctor()).map(({ kind, subject }) => `${kind} ${subject}`).sort()

t.test('doctor reports keys that cannot move, and tenant-table --movable-keys cures them', async (t) => {
  const { add, start, tenancy, transfer, write, pgOf } = await transferApp(t, server, { files: { '0000.sql': TABLES } })
  const addTenant = async (id, isolation) => await (await add(id, { isolation })).query(`
    insert into users default values; insert into posts (author) select id from users;
    insert into files default values`)
  await addTenant('first', 'schema')
  t.strictSame(await listProblems(tenancy), ['unmovable-key posts', 'unmovable-key users'], 'with no row tenant')
  for (const isolation of MODES) await addTenant(isolation, isolation)
  t.strictSame(
    await listProblems(tenancy),
    ['cross-tenant-unique tags_name_key', 'unmovable-key posts', 'unmovable-key users'],
    'once for each table, and no key twice'
  )
  const { message, cure } = (await tenancy.doctor()).find(({ subject }) => subject === 'users')
  t.match(message, '"users_number_key", "users_pkey"')
  t.match(cure, '--movable-keys')
  const withoutTransfer = await start({ transfer: false })
  t.strictSame(await listProblems(withoutTransfer.tenancy), ['cross-tenant-unique tags_name_key'])
  await t.rejects(transfer.move('schema', { isolation: 'row' }), { message: /--movable-keys/ })

  const print = async (...argv) =>
    (await command.run({ ...parseArguments(['tenant-table', '--all', ...argv]), tenancy, warn () {} })).json.sql
  t.notMatch(await print(), 'primary key', 'without the option, generated primary keys stay')
  await write({ '0001.sql': await print('--movable-keys') })
  t.strictSame((await tenancy.migrations.run()).filter(({ error }) => error !== undefined), [])
  t.strictSame(await listProblems(tenancy), [])
  t.equal(await print('--movable-keys'), '')
  await transfer.move('schema', { isolation: 'row' })
  const clone = await transfer.clone('row', { slug: 'clone', database: { isolation: 'row' } })
  for (const id of ['row', 'schema', clone.id]) {
    t.strictSame(await values(await pgOf(id), 'select author from posts, files'), [1])
  }
})
