// A process of a release that knows nothing of moves, beside one that moves its tenants.
import { sql } from 'drizzle-orm'
import Fastify from 'fastify'
import t from 'tap'
import { tenantTableSql } from '../database/migrations/folders.js'
import { transferApp, values } from '../database/transfer/fixture.js'
import { code } from '../helpers/app.js'
import { MODES } from '../helpers/database.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { extractRelease, releaseSkip as skip } from './earlier-release.js'

async function loadRelease (t) {
  const load = await extractRelease(t)
  const [core, database, stores] = [await load('tenancy'), await load('database'), await load('stores/postgres')]

  return async (options) => {
    const app = Fastify()
    t.teardown(() => app.close())
    const store = stores.postgresStore({ url: options.url })
    await app.register(core.default, { centralDomains: ['app.test'], store })
    await app.register(database.default, options)
    await app.ready()
    return app.tenancy
  }
}

const READ = sql`select body from notes order by 1`
const WRITE = sql`insert into notes (body) values ('earlier')`
const USES = {
  'a read': (db) => db.execute(READ),
  'a write': (db) => db.execute(WRITE),
  'a read in a transaction': (db) => db.transaction((tx) => tx.execute(READ), { isolationLevel: 'repeatable read' }),
  'a write in a transaction': (db) => db.transaction((tx) => tx.execute(WRITE))
}

/** That release gives this code to any failure to enter a tenant. */
const REFUSAL = code('NOT_PROVISIONED')

t.test('an earlier release can neither read nor write where a tenant was', { skip }, async (t) => {
  const server = await testPostgres(t)
  const files = { '0000_notes.sql': tenantTableSql('notes', 'body text') }
  const { add, pgOf, transfer, options, owner } = await transferApp(t, server, { files })
  const startEarlier = await loadRelease(t)
  const earlier = await startEarlier(options)

  for (const [index, isolation] of MODES.entries()) {
    t.test(`in ${isolation} mode`, async (t) => {
      const id = isolation
      await add(id, { isolation })
      // It keeps the placement that it has found, as a long job does.
      const db = await earlier.run(id, (scope) => scope.db)
      for (const use of Object.values(USES)) await use(db)
      const { from } = await transfer.move(id, { isolation: MODES[(index + 1) % MODES.length] })
      await (await pgOf(id)).query("insert into notes (body) values ('later')")

      async function assertRefused (when) {
        for (const [name, use] of Object.entries(USES)) {
          await t.rejects(use(db), REFUSAL, `${name} is refused ${when}`)
          await t.rejects(earlier.run(id, (scope) => use(scope.db)), REFUSAL, 'and so in a new scope')
        }
      }
      await assertRefused('while the source is kept')
      const source = Object.assign(new URL(owner.url), { pathname: from.database }).href
      const kept = await query(source, `select from "${from.schema}".notes where tenant_id = '${id}'`)
      t.equal(kept.length, 2, 'the source has the rows that it had at the move')

      const restarted = await startEarlier(options)
      const rows = await restarted.run(id, (scope) => scope.db.execute(READ))
      t.strictSame(rows.map(({ body }) => body), ['earlier', 'earlier', 'later'], 'a restart finds the new place')
      await assertRefused('after another process of that release has booted')
      await transfer.dropSource(id)
      await assertRefused('once the source is dropped')
      t.strictSame(await values(await pgOf(id), 'select body from notes order by 1'), ['earlier', 'earlier', 'later'])
    })
  }
})
