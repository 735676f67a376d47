// Records an archive fixture, in a folder of archive-fixtures/ that has a migration.sql and no archive yet:
// node --import=tsx test/formats/record-archive.ts FOLDER
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { ARCHIVE_FIXTURES, archiveApp, FILES } from './archive-app.js'

const fixture = process.argv[2]
const path = join(ARCHIVE_FIXTURES, fixture, 'acme.tar.gz')
if (existsSync(path)) throw new Error(`${path} exists. A recorded fixture is never replaced`)

t.test('the fixture is recorded', async (t) => {
  const { tenancy, transfer, put } = await archiveApp(t, fixture)
  await tenancy.tenants.create({ id: 'acme-id', slug: 'acme', type: 'shop', data: { plan: 'pro' } })
  await tenancy.run('acme-id', async ({ pg }) => {
    await pg.query(
      'insert into "Notes" (body, mood, tags, blob) values ($1, $2, $3, $4), (null, null, null, null)',
      ['a, "quoted"\nline', 'glad', ['x', 'y'], Buffer.from([0, 255])]
    )
    await pg.query("insert into comments values (1, '')")
  })
  await put('acme-id', FILES)
  t.equal((await transfer.export('acme-id', path)).status, 'exported')
})
