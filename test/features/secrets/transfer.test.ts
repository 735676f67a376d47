import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import t from 'tap'
import { EntriesChecksum, sha256 } from '../../../lib/features/transfer/archive/checksums.js'
import tenantSecrets from '../../../plugins/secrets.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { testKit } from '../../../plugins/testing.js'
import { code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { editManifest, tar, textProvisioner, toStream, transferApp, untar } from '../transfer/support.js'
import { KEY, NEW_KEY, secretsOf } from './support.js'

const NAME = 'fastify-tenancy.secrets'
const PATH = `provisioners/${NAME}/secrets.json`
const OF_A = { api: 'canary of A', smtp: 'canary\0mail' }
const mentionSecrets = ({ leftOut }) => leftOut.filter((sentence) => /secrets/.test(sentence))

async function boot (t, { keys = [KEY], store = memoryStore(), core = {}, seed = true } = {}) {
  const text = textProvisioner()
  async function extend (app) {
    if (keys !== null) await app.register(tenantSecrets, { keys })
    app.tenancy.addProvisioner('text', text.provisioner)
  }
  const made = await transferApp(t, { core: { store, ...core }, storage: null, seed, extend })
  return { ...made, ...secretsOf(made.tenancy), store, text }
}

/** A has secrets and a text, and B has a text. */
async function prepare (t, options) {
  const made = await boot(t, options)
  for (const [name, value] of Object.entries(OF_A)) await made.set('A', name, value)
  for (const id of ['A', 'B']) made.text.texts.set(id, 'exported')
  return made
}

/** Puts a file of secrets into an archive, with matching checksums, as anyone can. */
function withSecretsFile (files, content) {
  const checksum = new EntriesChecksum()
  checksum.add('secrets.json', { size: Buffer.byteLength(content), sha256: sha256(Buffer.from(content)) })
  return toStream(tar(editManifest([...files.filter(([path]) => path !== PATH), [PATH, content]], (manifest) => {
    const others = manifest.provisioners.filter(({ name }) => name !== NAME)
    manifest.provisioners = [...others, { name: NAME, ...checksum.digest() }]
  })))
}

t.test('an export and a clone leave secrets out by default, and say so if there are any', async (t) => {
  const { app, transfer, store, file, names } = await prepare(t)
  const LEFT_OUT = ["The tenant's secrets are left out."]
  t.strictSame(mentionSecrets(await transfer.export('B', file)), [])
  t.strictSame(mentionSecrets(await transfer.export('A', file)), LEFT_OUT)
  t.strictSame(mentionSecrets(await transfer.clone('A', {}, { dryRun: true })), LEFT_OUT)
  const { values } = (await store.find({ by: 'id', value: 'A' })).bookkeeping.secrets
  const content = (await untar(await readFile(file))).flat().join()
  t.strictSame(['canary', 'smtp', NAME, values.api].filter((text) => content.includes(text)), [])
  const kit = await testKit(app)
  const made = [await transfer.clone('A'), await transfer.import(file, { slug: 'c' }), await kit.createTenant()]
  for (const { id } of made) t.strictSame(await names(id), [])

  const plain = await boot(t, { keys: null, store, seed: false })
  t.equal((await plain.transfer.import(file, { slug: 'd' })).status, 'active')
  t.strictSame(mentionSecrets(await plain.transfer.export('A', plain.file)), LEFT_OUT)
})

t.test('when asked, the secrets travel encrypted and are bound to the new tenant', async (t) => {
  const { transfer, file, set, readAll } = await prepare(t)
  const result = await transfer.export('A', file, { secrets: true })
  t.strictSame([result.provisioners[0], mentionSecrets(result)], [{ name: NAME, entries: 1 }, []])
  t.notMatch((await untar(await readFile(file))).flat().join(), /canary|smtp/)
  const clone = await transfer.clone('A', {}, { secrets: true })
  t.strictSame(await readAll(clone.id), OF_A)
  await set(clone.id, 'api', 'of the clone')
  t.strictSame([await readAll('A'), await readAll('B')], [OF_A, {}])

  const other = await boot(t, { keys: [NEW_KEY, KEY], core: { namespace: 'other' }, seed: false })
  const { id } = await other.transfer.import(file)
  const onlyNew = await boot(t, { keys: [NEW_KEY], core: { namespace: 'other' }, store: other.store, seed: false })
  t.strictSame(await onlyNew.readAll(id), OF_A)
})

t.test("imported secrets replace a provisioner's of the same name, and keep its others", async (t) => {
  const { tenancy, transfer, readAll } = await prepare(t)
  tenancy.addProvisioner('defaults', {
    async provision ({ secrets }) { for (const name of ['api', 'webhook']) await secrets.set(name, 'made') }
  })
  t.strictSame(await readAll((await transfer.clone('A', {}, { secrets: true })).id), { ...OF_A, webhook: 'made' })
})

t.test('a restore keeps the present secrets unless the archive has some', async (t) => {
  const { tenancy, transfer, file, folder, set, remove, readAll } = await prepare(t)
  tenancy.addResource('client', { open: (_tenant, { secrets }) => secrets.get('api') })
  const without = `${folder}/without.tar.gz`
  await transfer.export('A', without)
  await transfer.export('A', file, { secrets: true })
  await set('A', 'api', 'changed')
  await set('A', 'added', 'later')
  await remove('A', 'smtp')
  await transfer.restore('A', without)
  await transfer.restore('A', file, { dryRun: true })
  const skipped = await transfer.restore('A', file, { secrets: false })
  t.strictSame(mentionSecrets(skipped), ["The archive's secrets are left out."])
  t.strictSame(await readAll('A'), { added: 'later', api: 'changed' })
  t.equal(await tenancy.run('A', ({ client }) => client), 'changed')
  await transfer.restore('A', file)
  t.strictSame([await readAll('A'), await tenancy.run('A', ({ client }) => client)], [OF_A, OF_A.api])

  await transfer.export('B', file, { secrets: true })
  await set('B', 'api', 'later')
  t.strictSame(mentionSecrets(await transfer.restore('B', file, { secrets: true })), ['There are no secrets to copy.'])
  t.strictSame(await readAll('B'), { api: 'later' })
})

t.test('a restore that fails leaves the secrets, and one that cannot write them says so', async (t) => {
  const inner = memoryStore()
  let isDown = false
  const update = async (id, change, notice) => {
    if (isDown && notice?.includes('updated')) throw new Error('down')
    return await inner.update(id, change, notice)
  }
  const { transfer, file, set, get, text } = await prepare(t, { store: { ...inner, update } })
  await transfer.export('A', file, { secrets: true })
  await set('A', 'api', 'changed')
  text.texts.set('A', 'changed')
  text.onImport = (_scope, imported) => { if (imported === 'exported') throw new Error('full') }
  await t.rejects(transfer.restore('A', file), code('TRANSFER_FAILED'))
  t.strictSame([await get('A', 'api'), text.texts.get('A')], ['changed', 'changed'])
  text.onImport = undefined
  isDown = true
  await t.rejects(transfer.restore('A', file), { ...code('TRANSFER_FAILED'), message: /were restored, but its secrets/ })
  t.strictSame([await get('A', 'api'), text.texts.get('A')], ['changed', 'exported'])
})

t.test('a missing key or plugin is refused before anything is changed, and secrets: false is a cure', async (t) => {
  const { transfer, store, file, text, readAll } = await prepare(t)
  await transfer.export('A', file, { secrets: true })
  for (const [keys, message] of [[[NEW_KEY], /key (has|with) the id [0-9a-f]{12}/], [null, /has no secrets plugin/]]) {
    const other = await boot(t, { keys, store, seed: false })
    const refusal = { ...code('TRANSFER_REFUSED'), message }
    const before = await store.list({ limit: 10 })
    for (const dryRun of [true, false]) {
      await t.rejects(other.transfer.import(file, { slug: 'c' }, { dryRun }), refusal)
      await t.rejects(other.transfer.restore('A', file, { dryRun }), refusal)
      await t.rejects(other.transfer.clone('A', {}, { dryRun, secrets: true }), refusal)
      await t.rejects(other.transfer.export('A', other.file, { dryRun, secrets: true }), refusal)
    }
    t.strictSame([await store.list({ limit: 10 }), other.text.texts.size, existsSync(other.file)], [before, 0, false])
    const { id } = await other.transfer.import(file, { slug: keys === null ? 'c' : 'd' }, { secrets: false })
    t.strictSame([other.text.texts.get(id), await readAll(id)], [text.texts.get('A'), {}])
  }
  await t.rejects(transfer.export('A', file, { secrets: 'yes' }), code('INVALID'))
})

t.test("an edited archive cannot give a tenant another's secrets", async (t) => {
  const { transfer, store, file, exportBytes, readAll, listSlugs } = await prepare(t)
  const [ofA, ofB] = [await untar(await exportBytes('A')), await untar(await exportBytes('B'))]
  await transfer.export('A', file, { secrets: true })
  const sealed = String(new Map(await untar(await readFile(file))).get(PATH))
  const { values } = (await store.find({ by: 'id', value: 'A' })).bookkeeping.secrets
  const refusal = { ...code('BAD_ARCHIVE'), message: /damaged, or are another tenant's/ }
  await t.rejects(transfer.restore('B', file), code('TRANSFER_REFUSED'))
  await t.rejects(transfer.restore('B', withSecretsFile(ofB, sealed)), refusal)
  for (const content of [JSON.stringify({ v: 1, ciphertext: values.api }), '{"v":1}', 'null', '{']) {
    await t.rejects(transfer.import(withSecretsFile(ofA, content), { slug: 'c' }), refusal)
  }
  await t.rejects(transfer.restore('A', withSecretsFile(ofA, '{"v":2}')), { message: /format 2.*Upgrade/ })
  await t.rejects(transfer.restore('A', withSecretsFile(ofA, ' '.repeat(2 ** 21))), { message: /not as an export/ })
  t.strictSame([await readAll('B'), await listSlugs()], [{}, ['a', 'b']])
  hasFields(t, await transfer.restore('A', withSecretsFile(ofA, sealed)), { status: 'restored' })
})

t.test("when a copy fails, a provisioner's undo gets the secrets that it set, and not the original's", async (t) => {
  // The first is the write that makes the copy active, and the second is that of the secrets, whose reply is lost.
  for (const failAt of ['created', 'imported']) {
    const inner = memoryStore()
    let isArmed = false
    async function update (id, change, notice) {
      if (isArmed && failAt === 'created' && notice?.includes('"created"')) throw new Error('down')
      const record = await inner.update(id, change, notice)
      if (isArmed && failAt === 'imported' && record.bookkeeping.secrets?.values.smtp !== undefined && notice) {
        throw new Error('down')
      }
      return record
    }
    const { tenancy, transfer, listSlugs, readAll } = await prepare(t, { store: { ...inner, update } })
    const undone = []
    tenancy.addProvisioner('account', {
      provision: ({ secrets }) => secrets.set('api', 'made for the copy'),
      async undo ({ secrets }) { undone.push(await secrets.get('api'), await secrets.names()) }
    })
    isArmed = true
    await t.rejects(transfer.clone('A', {}, { secrets: true }))
    t.strictSame([undone, await listSlugs(), await readAll('A')], [['made for the copy', ['api']], ['a', 'b'], OF_A])
  }
})
