import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import tenantPostgres from '../../plugins/postgres.js'
import { transferApp } from '../features/transfer/support.js'
import { folderWith } from '../helpers/database.js'
import { testPostgres } from '../helpers/postgres.js'

export const ARCHIVE_FIXTURES = join(import.meta.dirname, 'archive-fixtures')
export const FILES = { 'private/契約/Résumé (final).txt': 'private', 'public/logo.svg': '<svg/>' }

/** An app with no tenants, and with the migration of this fixture. */
export async function archiveApp (t, fixture: string) {
  const { url } = await testPostgres(t)
  const migration = await readFile(join(ARCHIVE_FIXTURES, fixture, 'migration.sql'), 'utf8')
  const migrations = (await folderWith(t, { '0000_notes': migration })).path
  const extend = (app) => app.register(tenantPostgres, { url, migrations, isolation: 'schema' })
  return await transferApp(t, { seed: false, extend })
}
