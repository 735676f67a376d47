import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { findDatabaseHandle } from '../../../lib/database/handle.js'
import tenantPostgres from '../../../plugins/postgres.js'
import { buildApp } from '../../helpers/app.js'
import { folderWith } from '../../helpers/database.js'
import { query } from '../../helpers/postgres.js'
import { tenantTableSql } from '../migrations/folders.js'

export const MODES = ['schema', 'database']
export const NOTES = tenantTableSql('notes', 'id serial, body text')

/** A name that ends in .mjs is written as a module. */
export async function writeFolder (t, files) {
  const folder = await folderWith(t)
  for (const [name, text] of Object.entries(files)) {
    if (name.endsWith('.mjs')) await writeFile(join(folder.path, name), text)
    else await folder.add(name, text)
  }
  return folder
}

/** An app that keeps one spare. Nothing runs in the background unless the test calls `app.ready()`. */
export async function sparesApp (t, url, { files = { '0000_notes': NOTES }, core = {}, ...options } = {}) {
  const folder = await writeFolder(t, files)
  const warnings = []
  const stream = { write: (line) => warnings.push(JSON.parse(line)) }
  const app = await buildApp(t, core, { seed: false, server: { logger: { level: 'warn', stream } } })
  const prefix = `${new URL(url).pathname.slice(1)}_`
  await app.register(tenantPostgres, { url, migrations: folder.path, prefix, spares: 1, ...options })
  const { tenancy } = app
  const list = () => query(url, 'select * from tenancy.spares order by created_at')
  return {
    app,
    tenancy,
    folder,
    prefix,
    warnings,
    list,
    refill: () => findDatabaseHandle(tenancy).spareKeeper.refill(),
    summarize: async () => (await list()).map(({ state, level }) => `${state} ${level}`),
    /** As if no process had renewed the spares for some minutes. */
    expire: () => query(url, "update tenancy.spares set expires_at = now() - interval '5 min'"),
    create: (id, database = {}) => tenancy.tenants.create({ id, database }),
    values: (id, text) => tenancy.run(id, async ({ pg }) =>
      (await pg.query(text)).rows.map((row) => Object.values(row)[0]))
  }
}

/** The names of the spare schemas in the database, and of the spare databases that its user owns. */
export async function listSpareObjects (url, names) {
  const rows = await query(url, `
    select nspname::text as name from pg_namespace where nspname like '\\_tenancy\\_spare%'
    union all select datname::text from pg_database where datname = any ($1::text[]) order by 1`, [names])
  return rows.map(({ name }) => name)
}
