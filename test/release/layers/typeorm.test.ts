// Follows docs/guide/typeorm.md from a single-tenant app, with two tenants whose authors have the same email address.
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { query } from '../../helpers/postgres.js'
import { loadRecipe, replace, SLUGS, toTenantTables } from './recipe.js'

const recipe = await loadRecipe(t, 'typeorm', ['typeorm', 'pg', 'pg-query-stream'])
const { project, server, files } = recipe
const program = `${recipe.fragments.join('\n')}\nexport { authors, dataSource }`
const EMAIL = 'ann@mail.test'
const INIT = '1700000000000_init'

// The single-tenant app generates its migration with TypeORM's own command.
const oldUrl = await server.newDatabase()
await project.write({
  ...files,
  'old-data-source.js': `
    import { DataSource } from 'typeorm'
    import { entities } from './entities.js'
    export default new DataSource({ type: 'postgres', url: '${oldUrl}', entities })`
})
await project.node(['node_modules/typeorm/cli.js', 'migration:generate', 'typeorm-migrations/init',
  '--dataSource=old-data-source.js', '--outputJs', '--esm', '--timestamp=1700000000000'])
await project.node(['export-migrations.js'])
const readMigration = (name) => readFile(join(project.folder, 'migrations', name), 'utf8')
const [up, down] = [await readMigration(`${INIT}.sql`), await readMigration(`${INIT}.down.sql`)]

const TENANT_TABLES = `${toTenantTables('author', 'note')}
  alter table author drop constraint "${/UQ_\w+/.exec(up)}", add unique (tenant_id, email), add unique (tenant_id, id);
  alter table note drop constraint "${/FK_\w+/.exec(up)}",
    add foreign key (tenant_id, "authorId") references author (tenant_id, id)`

async function start (t, isolation, text = program, others = {}) {
  const started = await recipe.start(t, text, {
    [`migrations/${INIT}.sql`]: up,
    [`migrations/${INIT}.down.sql`]: down,
    ...isolation === 'row' && { 'migrations/1700000000001_tenant_tables.sql': TENANT_TABLES },
    ...others
  }, isolation)
  const saved = await Promise.all(SLUGS.map((slug) => started.ask(slug, '/authors', { email: EMAIL, note: slug })))
  t.strictSame(saved.map(({ statusCode }) => statusCode), [200, 200], 'both tenants can use one unique value')
  const notes = started.dataSource.getRepository('Note')
  return {
    ...started,
    notes,
    as: (slug, work) => started.app.tenancy.run(slug, work),
    listBodies: async (options = {}) => (await notes.find({ order: { id: 'ASC' }, ...options })).map(({ body }) => body)
  }
}

for (const isolation of ['row', 'schema', 'database']) {
  t.test(`in ${isolation} mode, one data source keeps tenants apart`, async (t) => {
    const { ask, as, authors, dataSource, notes, listBodies } = await start(t, isolation)
    const slugs = Array.from({ length: 20 }, (_, index) => SLUGS[index % 2])
    const answers = await Promise.all(slugs.map((slug) => ask(slug, '/authors')))
    const bodies = answers.map(({ json }) => json.flatMap(({ notes }) => notes.map(({ body }) => body)).join())
    t.strictSame(bodies, slugs)
    for (const slug of SLUGS) {
      t.strictSame(await as(slug, () => listBodies({ where: { state: 'draft' } })), [slug], 'an enum is compared')
      const rows = await as(slug, async () => (await notes.createQueryBuilder('note').stream()).toArray())
      t.strictSame(rows.map((row) => row.note_body), [slug], 'a stream')
    }
    await t.rejects(authors.find(), code('NO_TENANT'))

    await as('acme', () => dataSource.transaction('REPEATABLE READ', async (manager) => {
      t.strictSame(await manager.query('show transaction_isolation'), [{ transaction_isolation: 'repeatable read' }])
      await manager.transaction((nested) => nested.save('Note', { body: 'kept' }))
      await t.rejects(manager.transaction(async (nested) => {
        await nested.save('Note', { body: 'undone' })
        await nested.save('Author', { email: EMAIL })
      }), { code: '23505' })
      await manager.save('Note', { body: 'after' })
    }))
    await t.rejects(as('acme', () => dataSource.transaction(async (manager) => {
      await manager.save('Note', { body: 'undone' })
      throw new Error('Changed my mind')
    })), /Changed my mind/)
    t.strictSame(await as('acme', () => listBodies()), ['acme', 'kept', 'after'])

    const runner = dataSource.createQueryRunner()
    await as('acme', () => runner.query('select 1'))
    const refusal = await as('globex', () => runner.query('select * from note')).catch((error) => error)
    hasFields(t, refusal, { name: 'QueryFailedError', code: 'FST_TENANCY_WRONG_SCOPE', statusCode: 500 })
    await runner.release()

    await t.rejects(as('acme', () => notes.clear()), { code: '42501' })
    t.equal((await as('acme', () => notes.deleteAll())).affected, 3)
    t.strictSame(await as('globex', () => listBodies()), ['globex'])
  })
}

t.test('in row mode, an upsert names the tenant column, and the doctor finds nothing', async (t) => {
  const { app, as, authors } = await start(t, 'row')
  await t.rejects(as('acme', () => authors.upsert({ email: EMAIL }, ['email'])), { code: '42P10' })
  const { raw } = await as('globex', () => authors.createQueryBuilder()
    .insert().values({ email: EMAIL }).orUpdate(['email'], ['tenant_id', 'email']).execute())
  t.strictSame(raw, [{ id: (await as('globex', () => authors.findOneBy({ email: EMAIL }))).id }])
  t.strictSame(await app.tenancy.doctor(), [])
})

t.test('the old database can be adopted, and the exported down migration works', async (t) => {
  const { app, as, listBodies } = await start(t, 'schema')
  await query(oldUrl, `${up}; insert into note (body) values ('old')`)
  const name = new URL(oldUrl).pathname.slice(1)
  const database = { isolation: 'database', name, adopt: true, baseline: INIT }
  await app.tenancy.tenants.create({ id: 'old', database })
  t.strictSame(await as('old', () => listBodies()), ['old'])
  await app.tenancy.migrations.rollback({ steps: 1, tenants: ['acme'] })
  await t.rejects(as('acme', () => listBodies()), { code: '42P01' })
})

for (const [cache, expected] of [['tenancy.cache', 'globex'], ['tenancy.central.cache', 'acme']]) {
  t.test(`with results in ${cache}, the second tenant gets the rows of ${expected}`, async (t) => {
    const withPlugin = replace(program, 'await initializeDataSource(',
      "await app.register(import('fastify-tenancy/cache'))\nawait initializeDataSource(")
    const { as, dataSource, notes, listBodies } = await start(t, 'row', withPlugin, {
      'data-source.js': "import { createResultCache } from './result-cache.js'\n" + replace(
        files['data-source.js'], 'pool = tenancy.central.pg',
        `dataSource.setOptions({ cache: { provider: () => createResultCache(${cache}) } }); pool = tenancy.central.pg`)
    })
    const read = (slug) => as(slug, async () => [
      ...await listBodies({ cache: 60_000 }),
      ...await listBodies({ cache: { id: 'all', milliseconds: 60_000 } })
    ])
    t.strictSame([await read('acme'), await read('globex')], [['acme', 'acme'], [expected, expected]])
    await as('acme', () => notes.updateAll({ body: 'new' }))
    await as('acme', () => dataSource.queryResultCache.remove(['all']))
    t.strictSame(await read('acme'), ['acme', 'new'])
    await as('acme', () => dataSource.queryResultCache.clear())
    t.strictSame(await read('acme'), ['new', 'new'])
  })
}

t.test('the script stops at a migration that SQL cannot replace, and keeps files that exist', async (t) => {
  await project.write({ [`migrations/${INIT}.sql`]: 'edited' })
  for (const [call, message] of [
    ["query('update note set body = $1', ['x'])", /Convert this by hand/],
    ["query(' SELECT * from note')", /Convert this by hand/],
    ['createTable({})', /createTable is not a function/]
  ] as const) {
    await project.write({
      'typeorm-migrations/1700000000002-next.js': `export class Next { async up (runner) { await runner.${call} } }`
    })
    await t.rejects(project.node(['export-migrations.js']), message)
  }
  t.strictSame((await readdir(join(project.folder, 'migrations'))).sort(), [`${INIT}.down.sql`, `${INIT}.sql`])
  t.equal(await readMigration(`${INIT}.sql`), 'edited')
})
