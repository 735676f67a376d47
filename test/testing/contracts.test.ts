import t from 'tap'
import { MemoryDriver } from '../../lib/features/cache/memory-driver.js'
import tenantCache from '../../plugins/cache.js'
import { memoryStore } from '../../plugins/tenancy.js'
import { cacheContract, diskContract, storeContract } from '../../plugins/testing.js'
import { buildApp, code } from '../helpers/app.js'
import { memoryDisk } from '../features/storage/memory-disk.js'

const memoryCache = () => new MemoryDriver(10_000, 10_000_000)

/** The subject, with some methods replaced. */
const changed = (make, change) => () => {
  const subject = make()
  const changes = change(subject)
  return new Proxy(subject, {
    get: (_, name) => Object.hasOwn(changes, name) ? changes[name] : subject[name]?.bind(subject)
  })
}

async function broken (tests) {
  const outcomes = await Promise.allSettled(tests.map(({ run }) => run()))
  return tests.filter((_, index) => outcomes[index].status === 'rejected').map(({ name }) => name)
}

t.test('the memory cache keeps the contract', async (t) => {
  for (const { name, run } of cacheContract(memoryCache)) t.test(name, run)
})

t.test('each contract catches a subject that mixes tenants up', async (t) => {
  const foldsCase = changed(memoryCache, (cache) => ({
    clear: (space) => [space, space.toLowerCase()].forEach((each) => cache.clear(each))
  }))
  t.strictSame(await broken(cacheContract(foldsCase)), ['spaces with alike names never touch each other'])
  const overreaches = changed(memoryDisk, (disk) => ({
    deleteFolder: (folder) => Promise.all([disk.deleteFolder(folder), disk.deleteFolder(`${folder}1`)])
  }))
  t.strictSame(await broken(diskContract(overreaches)), ['folders with alike names never touch each other'])
  const guesses = changed(memoryStore, (store) => ({
    find: async (key) => await store.find(key) ?? await store.find({ ...key, by: 'id' })
  }))
  t.strictSame(await broken(storeContract(guesses)), [
    'a key finds only an exact match of its own kind',
    'a name finds a record only while it is both claimed and carried',
    'several keys find what each finds alone, in their order'
  ])
  const skipsMissing = changed(memoryStore, (store) => ({
    findByKeys: async (keys) => (await Promise.all(keys.map(store.find))).filter((found) => found !== null)
  }))
  t.strictSame(await broken(storeContract(skipsMissing)), ['several keys find what each finds alone, in their order'])
})

t.test('a store may lack an optional method only if the test says so', async (t) => {
  const plain = changed(memoryStore, () => ({ watch: undefined, childrenOf: undefined }))
  t.equal((await broken(storeContract(plain))).length, 4)
  t.strictSame(await broken(storeContract(plain, { without: ['watch', 'childrenOf'] })), [])
  t.throws(() => storeContract(plain, { without: ['find'] }), code('BAD_OPTION'))
})

t.test("the cache plugin keeps each tenant in its own space of the app's driver, and a purge empties it", async (t) => {
  const app = await buildApp(t)
  const spaces = []
  const driver = changed(memoryCache, (cache) => ({
    set (space, ...rest) { spaces.push(space); cache.set(space, ...rest) }
  }))()
  await app.register(tenantCache, { driver })
  for (const id of ['A', 'B']) await app.tenancy.run(id, ({ cache }) => cache.set('key', id))
  t.equal(await app.tenancy.run('A', ({ cache }) => cache.get('key')), 'A')
  await app.tenancy.tenants.delete('A')
  await app.tenancy.tenants.purge('A')
  t.strictSame(spaces.map((space) => driver.has(space, 'key')), [false, true])
  t.equal(app.tenancy.stats().cache.driver, 'custom')
  for (const [options, message] of [
    [{ driver: {} }, /driver.get must be/],
    [{ driver, maxEntries: 5 }, /maxEntries .* no effect/]
  ]) {
    const other = await buildApp(t)
    await t.rejects(async () => await other.register(tenantCache, options), { ...code('BAD_OPTION'), message })
  }
})
