// The steps under "Keys that can move" in docs/guide/tenant-tables.md, on tables that have rows and foreign keys.
import { readdir, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { MODES } from '../../helpers/database.js'
import { testPostgres } from '../../helpers/postgres.js'
import { drizzleProject, VERSIONS } from './drizzle-project.js'

const server = await testPostgres(t)

const buildSchema = (key, usersExtra = '', tasksExtra = '') => `
  import { integer, serial } from 'drizzle-orm/pg-core'
  import { tenantForeignKey, tenantPrimaryKey, tenantTable, tenantUnique } from 'fastify-tenancy/drizzle'

  export const users = tenantTable('users', { id: serial().${key}() }, { extra: (t) => [${usersExtra}] })
  export const tasks = tenantTable('tasks', { id: integer().${key}().generatedAlwaysAsIdentity(), owner: integer() }, {
    extra: (t) => [tenantForeignKey({ columns: [t.owner], foreignColumns: [users.id] }), ${tasksExtra}]
  })`

/** The answers to the question whether a key is created or renamed. */
const CREATE_KEYS = [['tasks', 'tasks_id_pk_1fd30d88'], ['users', 'users_id_pk_c483565a']]
  .map((names) => ({ type: 'create', kind: 'primary_key', entity: ['public', ...names] }))

for (const version of VERSIONS) {
  t.test(`with Drizzle ${version}, existing tables get keys that can move`, async (t) => {
    const project = await drizzleProject(t, version)
    const { migrations } = project
    await project.write({
      'schema.js': buildSchema('primaryKey'),
      'transfer.js': "export { default } from 'fastify-tenancy/transfer'"
    })
    await project.generate('--name=a')
    const { app } = await project.buildApp(t, await server.newDatabase(), { migrations })
    await app.register((await project.load<any>('transfer.js')).default)
    const { tenancy } = app
    const query = async (id, text) => (await tenancy.run(id, ({ pg }) => pg.query(text))).rows
    for (const isolation of MODES) {
      await tenancy.tenants.create({ id: isolation, database: { isolation } })
      await query(isolation, 'insert into users default values; insert into tasks (owner) select id from users')
    }
    t.strictSame((await tenancy.doctor()).map(({ kind }) => kind), ['unmovable-key', 'unmovable-key'])

    const primaryKey = 'tenantPrimaryKey(t.id)'
    await project.write({ 'schema.js': buildSchema('notNull', `${primaryKey}, tenantUnique(t.id)`, primaryKey) })
    await project.generate('--name=b', ...version === '1.0' ? ['--hints', JSON.stringify(CREATE_KEYS)] : [])
    const name = (await readdir(migrations, { recursive: true })).find((path) => /_b(?:\/migration)?\.sql$/.test(path))
    const path = join(migrations, name as string)
    const placeholder = /-- (ALTER TABLE "(\w+)" DROP CONSTRAINT) "<constraint_name>"/g
    await writeFile(path, (await readFile(path, 'utf8')).replace(placeholder, '$1 "$2_pkey"'))
    t.strictSame((await tenancy.migrations.run()).flatMap(({ error }) => error?.message ?? []), [])
    t.strictSame(await tenancy.doctor(), [])
    for (const id of MODES) {
      await tenancy.transfer.move(id, { isolation: 'row' })
      t.strictSame(await query(id, 'select id, owner from tasks'), [{ id: 1, owner: 1 }])
    }
  })
}
