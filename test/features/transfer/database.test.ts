import Fastify from 'fastify'
import t from 'tap'
import tenantPostgres from '../../../plugins/postgres.js'
import tenancy from '../../../plugins/tenancy.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { code } from '../../helpers/app.js'
import { folderWith } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { addNote, listIds, NOTES } from '../../helpers/pg.js'
import { testPostgres } from '../../helpers/postgres.js'
import { tar, textProvisioner, toStream, transferApp, untar } from './support.js'

const server = await testPostgres(t)

async function getOptions (t) {
  const url = await server.newDatabase()
  const migrations = (await folderWith(t, { '0000_notes': NOTES })).path
  return { url, migrations, prefix: `${new URL(url).pathname.slice(1)}_`, isolation: 'row' }
}

/** Row tenants, whose seed adds the note 0. A also has the note 1, a file and a text, and B has the note 9. */
async function prepare (t) {
  const text = textProvisioner()
  const made = await transferApp(t, {
    async extend (app) {
      await app.register(tenantPostgres, { ...await getOptions(t), seed: ({ pg }) => addNote(pg, 0) })
      app.tenancy.addProvisioner('text', text.provisioner)
    }
  })
  const add = (id, note) => made.tenancy.run(id, ({ pg }) => addNote(pg, note, `of ${id}`))
  await add('A', 1)
  await add('B', 9)
  await made.put('A', { 'private/a': 'old' })
  text.texts.set('A', 'old')
  const read = async (id) => [await made.tenancy.run(id, ({ pg }) => listIds(pg)), await made.listFiles(id)]
  return { ...made, text, add, read }
}

const OLD = [[0, 1], { 'private/a': 'old' }]

t.test('rows and files travel together, and nothing of another tenant does', async (t) => {
  const { transfer, tenants, tenancy, file, read, exportBytes } = await prepare(t)
  await tenants.delete('A')
  t.strictSame((await transfer.export('A', file, { dryRun: true })).tables, [{ name: 'notes', rows: 2 }])
  const files = await untar(await exportBytes('A'))
  const csv = String(new Map(files).get('tables/notes.csv'))
  t.strictSame([csv.includes('of A'), csv.includes('of B')], [true, false])

  const copy = await transfer.import(file, { slug: 'copy', database: { isolation: 'schema' } })
  const clone = await transfer.clone('A')
  t.strictSame([await read(copy.id), await read(clone.id)], [OLD, OLD])
  hasFields(t, await tenancy.placement(copy.id), { isolation: 'schema' })

  const isTable = ([path]) => path === 'tables/notes.csv'
  const changed = files.map((each) => isTable(each) ? [each[0], csv.replace('of A', 'of Z')] : each)
  await t.rejects(transfer.restore('A', toStream(tar(changed))), /notes.csv" does not match its checksum/)
  await t.rejects(transfer.restore('A', toStream(tar(files.filter((each) => !isTable(each))))), /lacks "tables/)
  const withoutDatabase = await transferApp(t)
  await t.rejects(withoutDatabase.transfer.restore('A', file), { ...code('TRANSFER_REFUSED'), message: /no database/ })
})

t.test('a restore replaces rows and files together, or neither', async (t) => {
  const { transfer, file, read, add, put, text } = await prepare(t)
  await transfer.export('A', file)
  await add('A', 2)
  await put('A', { 'private/a': 'new' })
  text.texts.set('A', 'new')
  const expectUnchanged = async () =>
    t.strictSame([await read('A'), text.texts.get('A')], [[[0, 1, 2], { 'private/a': 'new' }], 'new'])

  text.onImport = (_scope, value) => { if (value === 'old') throw new Error('down') }
  await t.rejects(transfer.restore('A', file), code('TRANSFER_FAILED'))
  await expectUnchanged()

  // The provisioner succeeds, but its statement has failed the transaction, so the commit fails.
  text.onImport = async ({ pg }, value) => { if (value === 'old') await pg.query('select 1 / 0').catch(() => {}) }
  await t.rejects(transfer.restore('A', file))
  await expectUnchanged()

  const controller = new AbortController()
  text.onImport = () => controller.abort('enough')
  t.equal(await transfer.restore('A', file, { signal: controller.signal }).catch((error) => error), 'enough')
  await expectUnchanged()

  text.onImport = undefined
  await transfer.restore('A', file)
  t.strictSame([await read('A'), await read('B')], [OLD, [[0, 9], {}]])
})

t.test('an import that fails after its rows are loaded leaves none of them', async (t) => {
  const { transfer, tenancy, read, text } = await prepare(t)
  text.onImport = () => { throw new Error('down') }
  await t.rejects(transfer.clone('A', { id: 'C' }), code('TRANSFER_FAILED'))
  t.equal(await tenancy.placement('C'), null)
  await tenancy.tenants.create({ id: 'C' })
  t.strictSame(await read('C'), [[0], {}])
})

t.test('an archive without tables leaves the tables to the seed, or as they are', async (t) => {
  const { transfer, read } = await prepare(t)
  const withoutDatabase = await transferApp(t)
  await withoutDatabase.transfer.export('A', withoutDatabase.file)
  const { leftOut } = await transfer.restore('A', withoutDatabase.file, { allowOtherTenant: true })
  t.match(leftOut.join(), 'tables are not replaced')
  const copy = await transfer.import(withoutDatabase.file, { slug: 'copy' })
  t.strictSame([await read('A'), await read(copy.id)], [[[0, 1], {}], [[0], {}]])
})

t.test('a database plugin that comes later fails the boot, and every call', async (t) => {
  const app = Fastify()
  t.teardown(() => app.close().catch(() => {}))
  await app.register(tenancy, { centralDomains: ['app.test'] })
  await app.register(tenantTransfer)
  await app.register(tenantPostgres, await getOptions(t))
  const expected = { ...code('BAD_OPTION'), message: /after the database plugin/ }
  await t.rejects(app.tenancy.transfer.clone('A'), expected)
  await t.rejects(app.ready(), expected)
})
