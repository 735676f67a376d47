import Fastify from 'fastify'
import t from 'tap'
import tenantStorage from '../../../plugins/storage.js'
import tenancy, { byPath } from '../../../plugins/tenancy.js'
import { hasFields } from '../../helpers/fields.js'
import { memoryDisk } from './memory-disk.js'
import { addTenant, ask, build, coded, follow, ORDINARY_NAMES, purge, tempDir } from './support.js'

const secret = 'a secret that is long enough to sign with'
const MINUTE = { expiresIn: 60_000 }

async function signed (t, storage = {}, core?) {
  const built = await build(t, { core, storage: { secret, ...storage } })
  const { app, a, b } = built
  for (const [disk, text] of [
    [a, 'of a'],
    [b, 'of b'],
    [a.disk('public'), 'public'],
    [app.tenancy.central.storage, 'central']
  ]) {
    await disk.put('f.txt', text)
  }
  async function read (url) {
    const { status, body } = await follow(app, url)
    return status === 200 ? body : `${status} ${/FST_TENANCY_(\w+)/.exec(body)?.[1]}`
  }
  return { ...built, read, url: await a.signedUrl('f.txt', MINUTE) }
}

t.test('a signed URL serves a file of any name on any disk, uncached and in a sandbox', async (t) => {
  const { app, a, url, read } = await signed(t, { disks: { extra: memoryDisk() } })
  t.match(url, /^https:\/\/a\.app\.test\/tenant-assets-signed\/1\/private\/f\.txt\?/)
  hasFields(t, await follow(app, url), {
    body: 'of a',
    headers: {
      'cache-control': 'private, no-store',
      'content-security-policy': /^sandbox/,
      'x-content-type-options': 'nosniff',
      'content-disposition': undefined
    }
  })
  for (const name of ORDINARY_NAMES) {
    await a.disk('extra').put(name, name)
    t.equal(await read(await a.disk('extra').signedUrl(name, { ...MINUTE, download: true })), name)
  }
  const { host, pathname, search } = new URL(url)
  hasFields(t, await ask(app, host, pathname + search, { range: 'bytes=0-1' }), { status: 206, body: /^of$/ })
  t.equal(await read(await a.signedUrl('absent', MINUTE)), '404 FILE_NOT_FOUND')
})

t.test('a URL is good for its own tenant, host, disk, key and terms only', async (t) => {
  const { a, url, read } = await signed(t)
  await a.put('g.txt', 'other')
  t.equal(await read(url.replace('a.app', 'b.app')), '403 MISMATCH')
  for (const altered of [
    url.replace('a.app', 'b.app').replace('/1/', '/11/'),
    url.replace('a.app', 'app').replace('/1/', '/11/'),
    url.replace('a.app', 'app').replace('/1/', '-central/'),
    url.replace('/private/', '/public/'),
    url.replace('/private/', '/unknown/'),
    url.replace('f.txt', 'g.txt'),
    url.replace('expires=', 'expires=9'),
    url.slice(0, -1),
    url.split('?')[0],
    `${url}&signature=x`,
    `${url}&disposition=inline`
  ]) t.equal(await read(altered), '403 FORBIDDEN', altered)
})

t.test('a URL ends when it expires', async (t) => {
  const { url, read } = await signed(t)
  const expires = Number(new URL(url).searchParams.get('expires'))
  t.ok(expires > Date.now() && expires <= Date.now() + 60_000)
  let now = expires - 1
  t.capture(Date, 'now', () => now)
  t.equal(await read(url), 'of a')
  now++
  t.equal(await read(url), '403 FORBIDDEN')
})

t.test('a URL is refused while its tenant is suspended, and for a later tenant with the same id', async (t) => {
  const { app, url, read } = await signed(t)
  await app.tenancy.tenants.suspend('1')
  t.equal(await read(url), '403 SUSPENDED')
  await app.tenancy.tenants.activate('1')
  t.equal(await read(url), 'of a')
  await app.tenancy.tenants.delete('1')
  await app.tenancy.tenants.purge('1', { releaseId: true })
  await (await addTenant(app, '1', 'a')).put('f.txt', 'of a stranger')
  t.equal(await read(url), '403 FORBIDDEN')
})

t.test('a purged tenant signs nothing', async (t) => {
  const { app, a } = await signed(t)
  await purge(app, '1')
  await t.rejects(a.signedUrl('f.txt', MINUTE), coded('NOT_FOUND'))
})

t.test('URLs work for tenants identified by path, for any id, and for the central disk, without the asset routes', async (t) => {
  const { app, url, read } = await signed(t, { assets: false }, { centralDomains: ['app.test'], identify: [byPath()] })
  const odd = await addTenant(app, 'Ünï/code', 'odd')
  await odd.put('f.txt', 'odd')
  const urls = [url, await odd.signedUrl('f.txt', MINUTE), await app.tenancy.central.storage.signedUrl('f.txt', MINUTE)]
  t.strictSame(await Promise.all(urls.map(read)), ['of a', 'odd', 'central'])
})

t.test('the first secret signs and all are accepted, within one namespace', async (t) => {
  const newer = 'n'.repeat(32)
  const central = ({ app }) => app.tenancy.central.storage.signedUrl('f.txt', MINUTE)
  const [old, both, elsewhere] = [
    await signed(t),
    await signed(t, { secret: [newer, secret] }),
    await signed(t, {}, { centralDomains: ['app.test'], namespace: 'other' })
  ]
  t.equal(await both.read(await central(old)), 'central')
  t.equal(await old.read(await central(both)), '403 FORBIDDEN')
  t.equal(await elsewhere.read(await central(old)), '403 FORBIDDEN')
})

t.test('URLs follow the prefix of the assets and of a plugin around them', async (t) => {
  const app = Fastify()
  t.teardown(() => app.close())
  await app.register(tenancy, { centralDomains: ['app.test'] })
  await app.register(
    async (inner) => await inner.register(tenantStorage, { root: tempDir(t), secret, assets: { prefix: '/files' } }),
    { prefix: '/v1' }
  )
  const a = await addTenant(app, '1', 'a')
  await a.put('f', 'x')
  const url = await a.signedUrl('f', MINUTE)
  hasFields(t, [url, (await app.inject(url)).body], [/test\/v1\/files-signed\/1\//, /^x$/])
})

t.test('download names the file to save', async (t) => {
  const { app, a } = await signed(t)
  const header = async (download) =>
    (await follow(app, await a.signedUrl('f.txt', { ...MINUTE, download }))).headers['content-disposition']
  t.equal(await header(true), 'attachment; filename="f.txt"')
  t.equal(await header('é "1".txt'), 'attachment; filename="_ _1_.txt"; filename*=UTF-8\'\'%C3%A9%20%221%22.txt')
})

t.test('bad arguments are refused, and a missing or weak secret is named but not shown', async (t) => {
  const { a } = await build(t)
  await t.rejects(a.signedUrl('f', MINUTE), { ...coded('BAD_OPTION'), message: /option secret/ })
  await t.rejects(a.signedUrl('../f', MINUTE), coded('INVALID'))
  for (const options of [
    undefined,
    {},
    { expiresIn: 60 },
    { expiresIn: 604_800_001 },
    { ...MINUTE, download: 'a\r\nb' },
    { ...MINUTE, name: 'x' }
  ]) {
    await t.rejects(a.signedUrl('f', options), coded('INVALID'))
  }
  for (const weak of ['hunter2', [], [secret, 'hunter2'], null]) {
    await t.rejects(build(t, { storage: { secret: weak } }), {
      ...coded('BAD_OPTION'),
      message: /^secret must be(?!.*hunter2)/
    })
  }
})
