// Records a tenant's record and its archive, both with secrets, in a new folder of secrets-fixtures/:
// node --import=tsx test/formats/record-secrets.ts FOLDER
import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { fixtureApp, SECRETS_FIXTURES, VALUES } from './secrets-app.js'

const folder = join(SECRETS_FIXTURES, process.argv[2])
// This fails if the folder exists, because a recorded fixture is never replaced.
await mkdir(folder)

t.test('the fixture is recorded', async (t) => {
  const { tenancy, store, set } = await fixtureApp(t)
  await tenancy.tenants.create({ id: 'acme-id', slug: 'acme' })
  for (const [name, value] of Object.entries(VALUES)) await set('acme-id', name, value)
  const record = await store.find({ by: 'id', value: 'acme-id' })
  await writeFile(join(folder, 'record.json'), `${JSON.stringify(record, null, 2)}\n`)
  t.equal((await tenancy.transfer.export('acme-id', join(folder, 'acme.tar.gz'), { secrets: true })).status, 'exported')
})
