// Writes a new fixture of migration ledgers with a build of any release. See docs/internals/changing-formats.md.
import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { dedicatedPostgres } from '../helpers/postgres.js'
import { folderOf, writeFiles } from '../database/migrations/folders.js'
import { FIRST_FILES, ledgerApp, longFile, PER_TENANT_FILES, TENANTS } from './ledger-app.js'

const [name, checkout = '.'] = process.argv.slice(2)
if (name === undefined) throw new Error('Usage: tsx test/formats/record-ledgers.ts NAME [BUILT_CHECKOUT]')
const teardowns: Array<() => unknown> = []
const owner = { teardown: (work) => teardowns.unshift(work) }

try {
  const { url } = await dedicatedPostgres(owner)
  const folder = await folderOf(owner, {})
  const app = await ledgerApp(
    (entry) => import(pathToFileURL(resolve(checkout, `dist/plugins/${entry}.js`)).href),
    url,
    folder,
    FIRST_FILES
  )
  owner.teardown(() => app.close())
  const { tenants, migrations } = app.tenancy
  for (const [id, isolation] of Object.entries(TENANTS)) await tenants.create({ id, database: { isolation } })
  await writeFiles(folder, { ...'check' in migrations && PER_TENANT_FILES, ...longFile('select 1 / 0') })
  await migrations.run()
  const dump = execFileSync('pg_dump', ['--inserts', '--no-owner', url]).toString()
  const target = join(import.meta.dirname, 'ledger-fixtures', `${name}.sql`)
  if (existsSync(target)) {
    throw new Error(`The fixture ${name} exists, and a fixture never changes. Choose another name`)
  }
  // Less comments, and commands that only psql knows.
  await writeFile(target, dump.replace(/^(?:(?:--|\\).*)?\n/gm, ''))
} finally {
  for (const teardown of teardowns) await teardown()
}
