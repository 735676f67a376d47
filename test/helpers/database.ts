import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import tenantDatabase from '../../plugins/database.js'
import { buildApp } from './app.js'
import * as schema from './schema.js'

export const MODES = ['row', 'schema', 'database']

const kit = createRequire(import.meta.url)('drizzle-kit/api')
const { plans, ...tenantSchema } = schema

/** What drizzle-kit writes for a schema. */
export const migrationOf = async (tables) =>
  (await kit.generateMigration(kit.generateDrizzleJson({}), kit.generateDrizzleJson(tables))).join(
    '--> statement-breakpoint\n'
  )

export const INITIAL = await migrationOf(tenantSchema)
export const SHARED =
  "create table plans (name text primary key, seats integer not null); insert into plans values ('pro', 10)"

export async function folderWith (t, files: Record<string, string> = {}) {
  const path = await mkdtemp(join(tmpdir(), 'test-migrations-'))
  t.teardown(() => rm(path, { recursive: true, force: true }))
  const add = (name, text) => writeFile(join(path, `${name}.sql`), text)
  for (const [name, text] of Object.entries(files)) await add(name, text)
  return { path, add, remove: (name) => rm(join(path, `${name}.sql`)) }
}

/**
 * An app with the database plugin and no tenants. By default it has the test schema; `files` replaces its migrations.
 */
export async function databaseApp (t, url, { files, core = {}, server = {}, ...options } = {}) {
  const folder = await folderWith(t, files ?? { '0000_init': INITIAL })
  const shared = files === undefined && {
    schema,
    sharedTables: { read: [plans] },
    sharedMigrations: (await folderWith(t, { '0000_plans': SHARED })).path
  }
  const app = await buildApp(t, core, { seed: false, server })
  // Databases belong to the whole server, which a test file shares.
  await app.register(tenantDatabase, {
    url,
    migrations: folder.path,
    prefix: `${new URL(url).pathname.slice(1)}_`,
    ...shared,
    ...options
  })
  const { tenancy } = app
  return {
    app,
    tenancy,
    folder,
    tenants: tenancy.tenants,
    /** Creates the tenant, and resolves to its own `db`. */
    async add (id, database = {}) {
      await tenancy.tenants.create({ id, database })
      return await tenancy.run(id, (scope) => scope.db)
    }
  }
}

/** Matches an error whose SQLSTATE is that, however deep among its causes. */
export async function sqlState (work) {
  let error = await Promise.resolve(work).then(() => ({ code: 'no error' }), (error) => error)
  while (error.cause !== undefined) error = error.cause
  return error.code ?? error.message
}

export const rowsOf = async (db, text) => [...await db.execute(text)]
export const valuesOf = async (db, text) => (await rowsOf(db, text)).map((row) => Object.values(row)[0])
