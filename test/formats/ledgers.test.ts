import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { valuesOf } from '../helpers/database.js'
import { dedicatedPostgres, query } from '../helpers/postgres.js'
import { brief, folderOf } from '../database/migrations/folders.js'
import { FIRST_FILES, INSERTS, ledgerApp, longFile, PER_TENANT_FILES, TENANTS } from './ledger-app.js'

const fixtures = join(import.meta.dirname, 'ledger-fixtures')
// The dumps name the superuser `postgres` and the roles that were made for it.
const server = await dedicatedPostgres(t)
for (const mode of Object.values(TENANTS)) await query(server.url, `create role tenancy_${mode}_postgres nologin`)

for (const name of await readdir(fixtures)) {
  t.test(`${name}: the ledgers match the folders, and a half-done migration goes on where it stopped`, async (t) => {
    const url = await server.newDatabase()
    const dump = await readFile(join(fixtures, name), 'utf8')
    await query(url, dump)
    const files = { ...FIRST_FILES, ...PER_TENANT_FILES, ...longFile('select 1') }
    const app = await ledgerApp((entry) => import(`../../plugins/${entry}.js`), url, await folderOf(t, {}), files)
    t.teardown(() => app.close())
    const { migrations, run } = app.tenancy
    const left = dump.includes('0001_welcome') ? '0002_long' : '0001_welcome 0002_long'
    t.strictSame(brief(await migrations.run()), ['central current', `row changed ${left}`, `schema changed ${left}`])
    for (const id of Object.keys(TENANTS)) {
      t.strictSame(
        await run(id, ({ db }) => valuesOf(db, "select body from notes union all select nextval('counter')::text")),
        ['welcome', String(INSERTS + 1)],
        id
      )
    }
    await t.resolves(run('schema', ({ db }) => db.execute('insert into guarded values (1)')))
  })
}
