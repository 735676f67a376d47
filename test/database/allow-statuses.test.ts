import t from 'tap'
import tenantCache from '../../plugins/cache.js'
import tenantHandoff from '../../plugins/handoff.js'
import { ask } from '../helpers/app.js'
import { databaseApp, MODES, valuesOf } from '../helpers/database.js'
import { projects } from '../helpers/schema.js'
import { testPostgres } from '../helpers/postgres.js'

t.test("a route that allows suspended tenants reads and writes that tenant's data alone, and can activate it", async (t) => {
  const { app, add, tenancy, tenants } = await databaseApp(t, (await testPostgres(t)).url)
  await app.register(tenantCache)
  await app.register(tenantHandoff, { onLogin () {} })
  const config = { tenancy: { allowStatuses: ['suspended'] } }
  app.get('/write', { config }, async ({ tenant, tenancy: { db, cache } }) => {
    await db.insert(projects).values({ name: tenant.id })
    await cache.getOrSet('note', () => tenant.id)
    return [tenant.status, ...await valuesOf(db, 'select name from projects'), await cache.get('note')].join()
  })
  app.get('/handoff', { config }, async ({ tenant }) => await tenancy.handoff(tenant, { userId: 1 }))
  app.get('/pay', { config }, async ({ tenant }) => (await tenants.activate(tenant.id)).status)

  for (const isolation of MODES) {
    for (const id of [`${isolation}-1`, `${isolation}-2`]) {
      await add(id, { isolation })
      await tenants.suspend(id)
      t.equal(await ask(app, `${id}.app.test`, '/write'), `suspended,${id},${id}`)
    }
  }
  t.equal(await ask(app, 'row-1.app.test', '/handoff'), '403 SUSPENDED')
  t.equal(await ask(app, 'row-1.app.test', '/pay'), 'active')
})
