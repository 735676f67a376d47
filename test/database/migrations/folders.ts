import { mkdir, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { Folders } from '../../../lib/database/migrations/folders.js'
import { databaseApp, folderWith } from '../../helpers/database.js'

export const journal = (...tags) =>
  JSON.stringify({ entries: tags.map((tag, idx) => ({ idx, tag, when: 1000 - idx })) }, null, 2)

/** `files` maps paths within the folder to their content. */
export async function writeFiles (folder: string, files: Record<string, string | Buffer>) {
  for (const [name, content] of Object.entries(files)) {
    await mkdir(dirname(join(folder, name)), { recursive: true })
    await writeFile(join(folder, name), content)
  }
  return folder
}

export const folderOf = async (t, files) => await writeFiles((await folderWith(t)).path, files)

/** The tenants' folder, as a boot reads it. Parsed files are kept for as long as `folders` is. */
export async function readFolder (folders: { tenant: string, central?: string }) {
  return (
    await Folders.read({
      folders,
      isolation: 'database',
      sharedTables: [],
      sharedSchemas: ['public'],
      rowSchema: 'public'
    } as any)
  ).tenant
}

/** An app whose tenants' folder has these files. `write` adds more. */
export async function appWith (t, url, files, options = {}) {
  const path = await folderOf(t, files)
  const built = await databaseApp(t, url, { files: {}, migrations: path, ...options })
  return { ...built, url, path, migrations: built.tenancy.migrations, write: (more) => writeFiles(path, more) }
}

/** A table that serves in every mode. */
export function tenantTableSql (name, columns) {
  const tenant = "nullif(current_setting('tenancy.tenant_id', true), '')"
  return `create table ${name} (tenant_id text not null default ${tenant}, ${columns});
    alter table ${name} enable row level security;
    create policy base on ${name} using (true);
    create policy own on ${name} as restrictive using (tenant_id = ${tenant});`
}

export const brief = (results) =>
  results.map(({ tenantId, status, migrations }) => [tenantId ?? 'central', status, ...migrations].join(' '))
