import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { sparesApp } from '../database/spares/fixture.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { ROOT } from '../runner/suites.js'
import { SPARE_FILES } from './spare-files.js'

const server = await testPostgres(t)

t.test('a spare of format 1 is claimed and relabelled, and its stop is understood', async (t) => {
  const url = await server.newDatabase()
  await query(url, await readFile(join(ROOT, 'test/formats/spare-fixtures/1.sql'), 'utf8'))
  const { tenancy, create, list, values } = await sparesApp(t, url, { files: SPARE_FILES, role: false })
  t.strictSame((await tenancy.doctor()).map(({ kind, subject }) => [kind, subject]), [['spares', '0001_late']])
  await create('acme')
  t.strictSame(await list(), [])
  const notes = await values('acme', "select tenant_id || ' ' || body from notes order by at")
  t.strictSame(notes, ['acme early', 'acme acme'])
})
