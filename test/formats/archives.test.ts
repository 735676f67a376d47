import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { ARCHIVE_FIXTURES, archiveApp, FILES } from './archive-app.js'

for (const fixture of readdirSync(ARCHIVE_FIXTURES)) {
  t.test(`an archive of format ${fixture} still imports`, async (t) => {
    const { tenancy, transfer, listFiles } = await archiveApp(t, fixture)
    const tenant = await transfer.import(join(ARCHIVE_FIXTURES, fixture, 'acme.tar.gz'))
    hasFields(t, tenant, { slug: 'acme', type: 'shop', data: { plan: 'pro' } })
    t.strictSame(await listFiles(tenant.id), FILES)
    await tenancy.run(tenant.id, async ({ pg }) => {
      t.strictSame((await pg.query('select * from "Notes" order by id')).rows, [
        { id: 1, body: 'a, "quoted"\nline', mood: 'glad', tags: ['x', 'y'], blob: Buffer.from([0, 255]) },
        { id: 2, body: null, mood: null, tags: null, blob: null }
      ])
      t.strictSame((await pg.query('select * from comments')).rows, [{ note_id: 1, body: '' }])
      t.strictSame((await pg.query('insert into "Notes" default values returning id')).rows, [{ id: 3 }])
    })
  })
}
