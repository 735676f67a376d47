import { createReadStream, readdirSync } from 'node:fs'
import t from 'tap'
import { localDisk } from '../../../plugins/storage.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { code, gate } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { tempDir, treeOf } from '../storage/support.js'
import { editManifest, tar, textProvisioner, toStream, transferApp, untar } from './support.js'

const FILES = { 'private/a/b.txt': 'one', 'public/logo.svg': 'two' }

async function withText (t, options = {}) {
  const text = textProvisioner()
  const extend = (app) => app.tenancy.addProvisioner('text', text.provisioner)
  const made = await transferApp(t, { ...options, extend })
  await made.put('A', FILES)
  text.texts.set('A', 'of A')
  await made.transfer.export('A', made.file)
  return { ...made, text }
}

t.test('an import takes the slug, type and data from the archive, and never the id, domains or parent', async (t) => {
  const source = await transferApp(t)
  await source.tenants.update('A', { parentId: 'B' })
  await source.put('A', FILES)
  await source.tenants.suspend('A')
  await source.transfer.export('A', source.file)

  const { transfer, listFiles } = await transferApp(t, { seed: false })
  const copy = await transfer.import(source.file)
  hasFields(t, copy, { slug: 'a', status: 'active', type: 'shop', data: { plan: 'pro' }, domains: [], parentId: null })
  t.not(copy.id, 'A')
  t.strictSame(await listFiles(copy.id), FILES)
  const input = { id: 'A', slug: 'other', type: null, domains: ['o.example'], parentId: copy.id }
  const other = await transfer.import(createReadStream(source.file), { ...input, data: {} })
  hasFields(t, other, input)
  t.strictSame(other.data, {})
})

t.test("a clone has the tenant's files and provisioners' data, and is independent of it", async (t) => {
  const { transfer, text, put, listFiles } = await withText(t)
  await put('B', { 'private/b': 'of B' })
  const copy = await transfer.clone('A')
  hasFields(t, copy, { slug: copy.id, type: 'shop', domains: [] })
  t.strictSame([await listFiles(copy.id), text.texts.get(copy.id)], [FILES, 'of A'])
  await put(copy.id, { 'public/logo.svg': 'changed' })
  t.strictSame(await listFiles('A'), FILES)
})

t.test('a dry run makes the checks and creates nothing', async (t) => {
  const { transfer, file, listSlugs } = await withText(t)
  const dryRun = { dryRun: true }
  const provisioners = [{ name: 'storage', entries: 2 }, { name: 'text', entries: 1 }]
  const plans = [await transfer.import(file, { slug: 'c' }, dryRun), await transfer.clone('A', { slug: 'c' }, dryRun)]
  for (const plan of plans) {
    hasFields(t, plan, { status: 'planned', tenant: { slug: 'c' }, source: { id: 'A' }, provisioners, migrations: [] })
  }
  for (const input of [{}, { slug: 'c', id: 'B' }, { slug: 'c', domains: ['a.example'] }]) {
    await t.rejects(transfer.import(file, input, dryRun), code('CONFLICT'))
  }
  t.strictSame(await listSlugs(), ['a', 'b'])
})

t.test("the archive's record is checked like any other input", async (t) => {
  const { transfer, exportBytes } = await transferApp(t, { core: { reservedSlugs: ['admin'] } })
  const files = await untar(await exportBytes('A'))
  const withRecord = (fields) => toStream(tar(editManifest(files, ({ tenant }) => Object.assign(tenant, fields))))
  await t.rejects(transfer.import(withRecord({ slug: 'admin' })), code('INVALID'))
  await t.rejects(transfer.import(withRecord({ slug: 'c', data: JSON.parse('{"__proto__":1}') })), code('INVALID'))
  const copy = await transfer.import(withRecord({ slug: 'c', parentId: 'B', status: 'deleted', database: {} }))
  hasFields(t, copy, { parentId: null, status: 'active' })
})

t.test('a source that cannot be read is reported', async (t) => {
  const { transfer, file, folder } = await transferApp(t)
  const unreadable = { ...code('BAD_ARCHIVE'), message: /cannot be read/ }
  for (const path of [file, folder]) await t.rejects(transfer.import(path), unreadable)
  await t.rejects(transfer.restore('A', createReadStream(file)), unreadable)
  for (const source of [undefined, '', Buffer.from('x'), toStream('text')]) {
    await t.rejects(transfer.import(source), code('INVALID'))
  }
})

t.test('data that the app has no place for is refused beforehand', async (t) => {
  const source = await withText(t, { storage: { disks: { extra: localDisk({ root: tempDir(t) }) } } })
  const refused = (message) => ({ ...code('TRANSFER_REFUSED'), message })
  const { transfer, listSlugs, listFiles } = await transferApp(t)
  await t.rejects(transfer.import(source.file, { slug: 'c' }), refused(/provisioner text/))
  const bare = await transferApp(t, { storage: null, seed: false })
  await t.rejects(bare.transfer.import(source.file), refused(/Register fastify-tenancy\/storage/))

  source.text.texts.clear()
  await source.put('A', { 'extra/x': 'x' })
  await source.transfer.export('A', source.file)
  await t.rejects(transfer.import(source.file, { slug: 'c' }), refused(/the disk "extra"/))
  await t.rejects(transfer.restore('A', source.file, { allowOtherTenant: true }), refused(/the disk "extra"/))
  t.strictSame([await listSlugs(), await listFiles('A')], [['a', 'b'], {}])

  await source.put('A', { 'extra/x': null })
  await source.transfer.export('A', source.file)
  await transfer.restore('A', source.file, { allowOtherTenant: true })
  t.strictSame(await listFiles('A'), FILES, 'an empty disk or provisioner need not exist')
})

t.test('the tenant is served only once all is loaded, and no default overwrites its data', async (t) => {
  const { transfer, tenancy, tenants, text, file, listFiles } = await withText(t)
  tenancy.addProvisioner('logo', { provision: ({ storage }) => storage.disk('public').put('logo.svg', 'default') })
  text.onImport = async () => t.equal((await tenants.get('C')).status, 'provisioning')
  t.plan(2)
  await transfer.import(file, { id: 'C', slug: 'c' })
  t.strictSame(await listFiles('C'), FILES)
})

t.test('a failure or an abort removes the tenant and all that was imported', async (t) => {
  const { transfer, text, file, root, listSlugs } = await withText(t)
  const before = treeOf(root)
  const expectNothing = async () =>
    t.strictSame([await listSlugs(), treeOf(root), [...text.texts.keys()]], [['a', 'b'], before, ['A']])

  text.onImport = () => { throw new Error('down') }
  await t.rejects(transfer.import(file, { slug: 'c' }), { ...code('TRANSFER_FAILED'), message: /text failed to import/ })
  await expectNothing()

  const controller = new AbortController()
  text.onImport = () => controller.abort('enough')
  t.equal(await transfer.clone('A', { slug: 'c' }, { signal: controller.signal }).catch((error) => error), 'enough')
  await expectNothing()
})

t.test('files that an earlier tenant with the id has left are not replaced', async (t) => {
  const { file, root, put, listFiles } = await withText(t)
  await put('A', { 'private/newer': 'x' })
  const extend = (app) => app.tenancy.addProvisioner('text', textProvisioner().provisioner)
  const { transfer } = await transferApp(t, { seed: false, storage: { root }, extend })
  await t.rejects(transfer.import(file, { id: 'A' }), { ...code('TRANSFER_REFUSED'), message: /left its files/ })
  t.strictSame(await listFiles('A'), { ...FILES, 'private/newer': 'x' })
})

t.test('temporary data has no name, so a killed process leaves none', async (t) => {
  const { transfer, text, put, temp } = await withText(t)
  await put('A', { 'private/large': Buffer.alloc(1e6) })
  text.onImport = () => t.strictSame(readdirSync(temp), [])
  t.plan(1)
  await transfer.clone('A')
})

t.test('provision() does not finish a tenant whose import was killed', async (t) => {
  const store = memoryStore()
  const { transfer, text, file } = await withText(t, { core: { store } })
  const [reached, resumed] = [gate(), gate()]
  text.onImport = async () => {
    reached.open()
    await resumed.opened
  }
  const importing = transfer.import(file, { id: 'C', slug: 'c' })
  await reached.opened
  const record = await store.find({ by: 'id', value: 'C' })
  resumed.open()
  await importing

  // This is the record that a killed import leaves, long after its last heartbeat.
  const leftBehind = memoryStore()
  await leftBehind.insert({ ...record, bookkeeping: { ...record.bookkeeping, lease: { holder: 'dead', at: 0 } } })
  const later = await transferApp(t, { core: { store: leftBehind }, seed: false })
  await t.rejects(later.tenants.provision('C'), { ...code('CONFLICT'), message: /Delete and purge/ })
  await later.tenants.delete('C')
  await later.tenants.purge('C')
  t.equal((await later.tenants.create({ slug: 'c' })).status, 'active')
})
