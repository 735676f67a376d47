// Prints the SQL of a new fixture for spare-fixtures/. It needs pg_dump on the PATH.
import { execFileSync } from 'node:child_process'
import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Fastify from 'fastify'
import { findDatabaseHandle } from '../../lib/database/handle.js'
import tenantPostgres from '../../plugins/postgres.js'
import tenancy from '../../plugins/tenancy.js'
import { startPostgres } from '../../tools/servers/postgres.js'
import { SPARE_FILES } from './spare-files.js'

const folder = await mkdtemp(join(tmpdir(), 'record-spares-'))
const server = await startPostgres({})
try {
  for (const [name, text] of Object.entries(SPARE_FILES)) await writeFile(join(folder, `${name}.sql`), text)
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['app.test'] })
  await app.register(tenantPostgres, { url: server.url, migrations: folder, role: false, spares: 1 })
  await findDatabaseHandle(app.tenancy).spareKeeper.refill()
  await app.close()
  const dump = execFileSync('pg_dump', ['--no-owner', '--no-acl', '--inserts', server.url], { encoding: 'utf8' })
  console.log(dump.split('\n').filter((line) => !/^(?:--|\\|$)/.test(line)).join('\n'))
} finally {
  await server.stop()
  await rm(folder, { recursive: true })
}
