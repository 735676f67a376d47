import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough } from 'node:stream'
import { buffer, text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { localDisk, type Disk, type DiskDriver } from '../../../plugins/storage.js'
import { hasFields } from '../../helpers/fields.js'
import { memoryDisk } from './memory-disk.js'
import { addTenant, build, coded, gate, collectKeys, purge, tempDir, treeOf, until } from './support.js'

t.test('files lie at the documented paths', async (t) => {
  const other = tempDir(t)
  const { app, root, a } = await build(t, {
    core: { centralDomains: ['app.test'], namespace: 'shop' },
    storage: { disks: { exports: localDisk({ root: other }) } }
  })
  t.equal(a.path('x/y'), join(root, 'private/v1/shop/tenants/1/x/y'))
  t.equal(a.disk('private').root, a.root)
  t.equal(a.disk('public').root, join(root, 'public/v1/shop/tenants/1'))
  t.equal(a.disk('exports').root, join(other, 'exports/v1/shop/tenants/1'))
  t.equal(app.tenancy.central.storage.root, join(root, 'private/v1/shop/central'))
  t.throws(() => a.disk('constructor'), { ...coded('INVALID'), message: /exports, private, public/ })
})

t.test('each owner and disk has its own files, and a purge takes one tenant from every disk', async (t) => {
  const { app, root, a, b } = await build(t, { storage: { disks: { memory: memoryDisk() } } })
  const owners = [
    a,
    b,
    app.tenancy.central.storage,
    await addTenant(app, 'central', 'c'),
    await addTenant(app, '../11', 'd')
  ]
  const disks = owners.flatMap((owner) => ['private', 'public', 'memory'].map((name) => owner.disk(name)))
  for (const [index, disk] of disks.entries()) await disk.put('f', String(index))
  symlinkSync(b.root, join(a.root, 'link'))

  await app.tenancy.tenants.delete('1')
  t.equal(treeOf(root).filter((path) => path.endsWith('tenants/1/f')).length, 2, 'a delete keeps the files')
  await app.tenancy.tenants.purge('1', { releaseId: true })
  t.strictSame(treeOf(root).filter((path) => /tenants\/1(\/|$)/.test(path)), [])
  for (const [index, disk] of [...disks.entries()].slice(3)) {
    t.strictSame([await collectKeys(disk.list()), String(await disk.get('f'))], [['f'], String(index)])
  }
  t.equal(await (await addTenant(app, '1', 'a')).disk('memory').exists('f'), false)
})

t.test('a disk made at boot follows the current tenant, and one made under a tenant serves no other', async (t) => {
  const { app, a, b } = await build(t)
  const { storage, run } = app.tenancy
  const atBoot = storage.disk('public')
  await Promise.all(['1', '11', '1', '11'].map((id, index) => run(id, () => atBoot.put(String(index), id))))
  t.strictSame(
    [await collectKeys(a.disk('public').list()), await collectKeys(b.disk('public').list())],
    [['0', '2'], ['1', '3']]
  )
  await t.rejects(atBoot.get('0'), coded('NO_TENANT'))
  await t.rejects(storage.put('f', 'x'), coded('NO_TENANT'))
  t.throws(() => storage.list(), coded('NO_TENANT'))
  const madeUnderA = await run('1', () => storage.disk('public'))
  await t.rejects(run('11', () => madeUnderA.get('0')), coded('WRONG_SCOPE'))
})

t.test('a listing, a read and a write stay with the tenant that began them', async (t) => {
  const { app, a, b } = await build(t)
  const { storage, run } = app.tenancy
  await a.put('of-a', 'A')
  await b.put('of-b', 'B')
  const source = new PassThrough()
  const begun = await run('1', () => ({
    listing: storage.list('of'),
    stream: storage.stream('of-a'),
    put: storage.put('late', source)
  }))
  await run('11', async () => {
    t.strictSame(await collectKeys(begun.listing), ['of-a'])
    t.equal(await text(await begun.stream), 'A')
    source.end('x')
    await begun.put
  })
  t.strictSame([await a.exists('late'), await b.exists('late')], [true, false])
})

t.test('after a purge every operation is refused, an upload in flight included, and nothing comes back', async (t) => {
  const { app, root, a } = await build(t)
  await a.put('f', 'x')
  const [folder, listing, source] = [a.root, a.list(), new PassThrough()]
  const refused = t.rejects(a.put('deep/late', source), coded('NOT_FOUND'))
  source.write('half')
  await until(() => treeOf(join(root, '.tmp')).length === 1)
  await purge(app, '1')
  t.strictSame(treeOf(join(root, '.tmp')), [], 'the half upload is gone though it has not ended')
  source.end()
  await refused
  await t.rejects(collectKeys(listing), coded('NOT_FOUND'))
  for (const call of [
    () => a.put('f', 'x'),
    () => a.get('f'),
    () => a.exists('f'),
    () => a.delete('f'),
    () => a.root,
    () => a.path('f'),
    () => a.disk('public').url('f')
  ]) {
    await t.rejects(async () => await call(), coded('NOT_FOUND'))
  }
  t.equal(existsSync(folder), false)
})

t.test('a purge waits for a write that is past stopping, and then removes it', async (t) => {
  const inner = memoryDisk()
  const [committing, commit] = [gate(), gate()]
  const slow: DiskDriver = {
    ...inner,
    async write (folder, key, chunks) {
      const bytes = await buffer(chunks)
      committing.open()
      await commit.opened
      await inner.write(folder, key, new PassThrough().end(bytes))
    }
  }
  const { app, a } = await build(t, { storage: { disks: { slow } } })
  const folder = a.root
  const refused = t.rejects(a.disk('slow').put('f', 'x'), coded('NOT_FOUND'))
  await committing.opened
  const purged = purge(app, '1')
  await until(() => !existsSync(folder))
  commit.open()
  await Promise.all([purged, refused])
  t.strictSame(await collectKeys(inner.list('slow/v1/default/tenants/1', '')), [])
})

t.test('writes racing with a purge never leave a folder', async (t) => {
  const { app, root } = await build(t)
  for (let round = 0; round < 15; round++) {
    const storage = await addTenant(app, `racer-${round}`, `racer-${round}`)
    const writers = [0, 1, 2, 3].map(async (writer) => {
      for (let count = 0; ; count++) await storage.put(`${writer}/${count}/f`, 'x')
    }).map((writer) => writer.catch((error: { code: string }) => error.code))
    await sleep(round)
    await purge(app, `racer-${round}`)
    t.strictSame(await Promise.all(writers), Array(4).fill('FST_TENANCY_NOT_FOUND'))
  }
  t.strictSame(treeOf(root).filter((path) => path.includes('racer') || path.startsWith('.tmp/')), [])
})

t.test('a failed creation removes the folders that it made, and keeps those from before', async (t) => {
  const [fresh, used] = [memoryDisk(), memoryDisk()]
  const { app, root } = await build(t, {
    storage: { disks: { fresh, used } },
    extend: (app) => app.tenancy.addProvisioner('seed', {
      async provision ({ tenant, storage }) {
        if (tenant.id !== 'new') return
        for (const name of ['public', 'fresh']) await storage.disk(name).put('seed/f', 'x')
        throw new Error('no luck')
      }
    })
  })
  mkdirSync(join(root, 'private/v1/default/tenants/new'))
  writeFileSync(join(root, 'private/v1/default/tenants/new/restored'), 'x')
  await used.write('used/v1/default/tenants/new', 'restored', new PassThrough().end('x'))
  await t.rejects(app.tenancy.tenants.create({ id: 'new' }), coded('PROVISION_FAILED'))
  t.strictSame(
    treeOf(root).filter((path) => path.includes('tenants/new')),
    ['private/v1/default/tenants/new', 'private/v1/default/tenants/new/restored']
  )
  t.strictSame(await collectKeys(fresh.list('fresh/v1/default/tenants/new', '')), [])
  t.strictSame(await collectKeys(used.list('used/v1/default/tenants/new', '')), ['restored'])
})

t.test("a driver's failure is coded, with its words only in the cause, and does not spare other disks from a purge", async (t) => {
  const cause = new Error('/secret/path')
  const fail = (): never => { throw cause }
  const broken: DiskDriver = {
    write: fail,
    read: fail,
    stat: fail,
    delete: fail,
    list: fail,
    deleteFolder: fail,
    path: fail,
    createFolder: async () => true
  }
  const { app, a } = await build(t, { storage: { disks: { broken } } })
  const disk: Disk = a.disk('broken')
  for (const call of [
    () => disk.put('f', 'x'),
    () => disk.get('f'),
    () => disk.exists('f'),
    () => disk.delete('f'),
    () => collectKeys(disk.list()),
    () => disk.path('f')
  ]) {
    hasFields(t, await t.rejects(async () => await call()), {
      ...coded('STORAGE_FAILED'),
      message: /^The disk "broken" failed to [a-z ]+$/,
      cause: { message: cause.message }
    })
  }
  const folder = a.root
  await t.rejects(purge(app, '1'), coded('PURGE_FAILED'))
  t.equal(existsSync(folder), false)
})

t.test('a missing file, and a path or URL that a disk does not have, are coded errors', async (t) => {
  const { a } = await build(t, { storage: { disks: { memory: memoryDisk() } } })
  t.equal((await t.rejects(a.get('none'), coded('FILE_NOT_FOUND'))).statusCode, 404)
  await t.rejects(a.stream('none'), coded('FILE_NOT_FOUND'))
  t.throws(() => a.url('f'), coded('UNSUPPORTED'))
  t.throws(() => a.disk('memory').path('f'), coded('UNSUPPORTED'))
})
