// Prints the SQL of a new fixture for own-access-fixtures/. It needs pg_dump and pg_dumpall on the PATH.
import { execFileSync } from 'node:child_process'
import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Fastify from 'fastify'
import tenantPostgres from '../../plugins/postgres.js'
import { postgresStore } from '../../plugins/stores/postgres.js'
import tenancy from '../../plugins/tenancy.js'
import { startPostgres } from '../../tools/servers/postgres.js'
import { inDatabase } from '../helpers/hosted.js'
import { query } from '../helpers/postgres.js'
import { CREATE_DATABASE, OWN_ACCESS_FILES } from './own-access-files.js'

const run = (program: string, ...args: string[]): string[] =>
  execFileSync(program, args, { encoding: 'utf8' }).split('\n').filter((line) => !/^(?:--|\\|$)/.test(line))

const folder = await mkdtemp(join(tmpdir(), 'record-own-access-'))
const server = await startPostgres({})
try {
  for (const [name, text] of Object.entries(OWN_ACCESS_FILES)) await writeFile(join(folder, `${name}.sql`), text)
  await query(server.url, CREATE_DATABASE)
  const url = inDatabase(server.url, 'recorded')
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['app.test'], store: postgresStore({ url }) })
  await app.register(tenantPostgres, { url, migrations: folder })
  await app.tenancy.tenants.create({ id: 'a' })
  await app.tenancy.run('a', async ({ pg }) => await pg.query("insert into people (id, email) values (1, 'x')"))
  await app.close()
  const roles = run('pg_dumpall', '--roles-only', '--no-role-passwords', '--dbname', url)
  console.log([...roles.filter((line) => line.includes('tenancy_')), ...run('pg_dump', '--inserts', url)].join('\n'))
} finally {
  await server.stop()
  await rm(folder, { recursive: true })
}
