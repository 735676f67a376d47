// A process of a release that knows nothing of spares, beside one that keeps them.
import Fastify from 'fastify'
import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { tenantTableSql } from '../database/migrations/folders.js'
import { listSpareObjects, MODES, NOTES, sparesApp } from '../database/spares/fixture.js'
import { testPostgres } from '../helpers/postgres.js'
import { extractRelease, releaseSkip as skip } from './earlier-release.js'

t.test('an earlier release ignores spares, and serves the tenants that were made from them', { skip }, async (t) => {
  const server = await testPostgres(t)
  const load = await extractRelease(t)
  const [core, database, stores] = [await load('tenancy'), await load('database'), await load('stores/postgres')]

  for (const isolation of MODES) {
    t.test(`in ${isolation} mode`, async (t) => {
      const url = await server.newDatabase()
      // The plugin takes a schema for another app's own if it has a name of its kind and a table `migrations`.
      const files = { '0000_notes': `${NOTES} ${tenantTableSql('migrations', 'name text')}` }
      const store = postgresStore({ url })
      const current = await sparesApp(t, url, { isolation, files, core: { store }, spares: 2 })
      await current.refill()
      const app = Fastify()
      t.teardown(() => app.close())
      await app.register(core.default, { centralDomains: ['app.test'], store: stores.postgresStore({ url }) })
      await app.register(database.default, { url, isolation, migrations: current.folder.path, prefix: current.prefix })
      const { tenants, migrations, run, doctor } = app.tenancy

      await tenants.create({ id: 'old' })
      await tenants.create({ id: 'rows', database: { isolation: 'row' } })
      await current.folder.add('0001_title', 'alter table notes add column title text')
      t.strictSame((await migrations.run()).map(({ tenantId, status }) => `${tenantId} ${status}`), [
        'old changed',
        'rows changed'
      ])
      t.strictSame([await doctor(), await current.summarize()], [[], ['ready 1', 'ready 1']])

      await current.create('new')
      await run('new', ({ db }) => db.execute("insert into notes (title) values ('by the earlier release')"))
      t.strictSame(await current.values('new', 'select title from notes'), ['by the earlier release'])
      t.strictSame([await doctor(), await current.summarize()], [[], ['ready 1']])
      await tenants.delete('new')
      await tenants.purge('new')

      const [{ name }] = await current.list()
      await tenants.create({ id: 'adopter', database: { name, adopt: true } })
      await current.create('next')
      await current.expire()
      await (await sparesApp(t, url, { spares: 0 })).refill()
      t.strictSame([await current.list(), await listSpareObjects(url, [name])], [[], [name]], 'an adopted spare stays')
      t.strictSame(await current.values('adopter', 'select count(*)::int from notes'), [0])
    })
  }
})
