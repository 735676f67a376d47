import { cp, mkdir, readdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { migrationOf } from '../../bench/postgres.js'
import * as schema from '../app/schema.js'
import { releaseColumn, releaseTable, type Release } from '../protocol.js'

/** Adds a file that sorts after those in the folder. */
export async function addMigration (folder: string, name: string, sql: string): Promise<void> {
  const number = String((await readdir(folder)).length).padStart(4, '0')
  await writeFile(join(folder, `${number}_${name}.sql`), sql)
}

function locateRelease (parent: string, number: number): Release {
  const folder = join(parent, `${number}`)
  return { number, folder, migrations: join(folder, 'tenant'), sharedMigrations: join(folder, 'shared') }
}

async function addOwnMigrations ({ number, migrations, sharedMigrations }: Release): Promise<void> {
  const table = releaseTable(number)
  const column = releaseColumn(number)
  await addMigration(
    sharedMigrations,
    table,
    `create table ${table} (release integer not null);\ninsert into ${table} values (${number});`
  )
  await addMigration(migrations, column, `alter table notes add column ${column} integer;`)
}

export async function createFirstRelease (parent: string): Promise<Release> {
  const release = locateRelease(parent, 0)
  for (const folder of [release.migrations, release.sharedMigrations]) await mkdir(folder, { recursive: true })
  await addMigration(release.migrations, 'tables', await migrationOf(schema))
  await addOwnMigrations(release)
  return release
}

/** It has copies of the previous release's migrations, which that release goes on using unchanged. */
export async function createNextRelease (previous: Release): Promise<Release> {
  const release = locateRelease(join(previous.folder, '..'), previous.number + 1)
  await cp(previous.folder, release.folder, { recursive: true })
  await addOwnMigrations(release)
  return release
}
