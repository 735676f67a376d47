import { join } from 'node:path'
import Fastify from 'fastify'
import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { redisStore } from '../../plugins/stores/redis.js'
import tenantTransfer from '../../plugins/transfer.js'
import { secretsApp } from '../features/secrets/support.js'
import { tempDir } from '../features/storage/support.js'
import { code, until } from '../helpers/app.js'
import { testPostgres } from '../helpers/postgres.js'
import { redisServer, testRedis } from '../helpers/redis.js'
import { extractRelease, RELEASE, releaseSkip } from './earlier-release.js'

/** The last commit that had the transfer plugin and no secrets. */
const BEFORE_SECRETS = 'c0326faa6acec5b0a2bb374c107a7893336e45be'

async function bootEarlier (t, load, store) {
  const app = Fastify()
  t.teardown(() => app.close())
  await app.register((await load('tenancy')).default, { centralDomains: ['app.test'], store })
  return app
}

t.test('beside an earlier release', { skip: redisServer.skip || releaseSkip }, async (t) => {
  const [postgres, redis] = [await testPostgres(t), await testRedis(t)]
  const stores = {
    async Postgres (load) {
      const url = await postgres.newDatabase()
      return [postgresStore({ url }), (await load('stores/postgres')).postgresStore({ url })]
    },
    async Redis (load) {
      const client = redis.client()
      return [redisStore({ client }), (await load('stores/redis')).redisStore({ client })]
    }
  }

  for (const commit of [RELEASE, BEFORE_SECRETS]) {
    const load = await extractRelease(t, commit)
    for (const [name, createStores] of Object.entries(stores)) {
      await t.test(`the writes of ${commit.slice(0, 7)} keep secrets on ${name}, and its purge removes them`, async (t) => {
        const [store, earlierStore] = await createStores(load)
        const current = await secretsApp(t, { store, seed: false })
        const { tenancy, tenancy: { tenants } } = await bootEarlier(t, load, earlierStore)
        await tenants.create({ id: 'a' })
        await current.set('a', 'api', 'kept')
        const stored = await current.readStored('a')
        tenancy.addProvisioner('later', { provision () {} })
        await tenants.update('a', { slug: 'renamed', data: { plan: 'pro' } })
        await tenants.addDomain('a', 'a.example')
        await tenants.startMaintenance('a')
        for (const method of ['suspend', 'delete', 'restore', 'activate', 'provision']) await tenants[method]('a')
        t.strictSame(await current.readStored('a'), stored)
        await until(async () => (await current.tenants.get('a')).status === 'active')
        t.equal(await current.get('a', 'api'), 'kept')
        t.notMatch(JSON.stringify(await tenants.get('a')), 'secrets')

        const { secrets } = await current.holdScope('a')
        await tenants.delete('a')
        await tenants.purge('a')
        await t.rejects(secrets.set('api', 'late'), code('NOT_FOUND'))
        t.equal(await current.readStored('a'), undefined)
      })
    }
  }

  await t.test('it imports an archive without secrets, and refuses one with them', async (t) => {
    const load = await extractRelease(t, BEFORE_SECRETS)
    const { app, tenancy, set } = await secretsApp(t)
    const earlier = await bootEarlier(t, load, undefined)
    await app.register(tenantTransfer)
    await earlier.register((await load('transfer')).default)
    await set('A', 'api', 'value')
    const file = join(tempDir(t), 'a.tar.gz')
    await tenancy.transfer.export('A', file, { secrets: true })
    await t.rejects(earlier.tenancy.transfer.import(file), { ...code('TRANSFER_REFUSED'), message: /secrets/ })
    await tenancy.transfer.export('A', file)
    t.equal((await earlier.tenancy.transfer.import(file)).status, 'active')
  })
})
