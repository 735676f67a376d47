// Builds the same app on each query layer, in a project where no other layer is installed.
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { integer, pgEnum, text } from 'drizzle-orm/pg-core'
import { tenantForeignKey, tenantPrimaryKey, tenantTable } from '../../../plugins/drizzle.js'
import { generatePrismaClient, PRISMA_PACKAGES } from '../../../tools/layers/prisma.js'
import { createProject } from '../../../tools/layers/project.js'
import { folderWith, migrationOf } from '../../helpers/database.js'

export const LAYERS = {
  'node-postgres': { fixture: 'pg.js', packages: [] },
  Kysely: { fixture: 'kysely.js', packages: ['kysely'] },
  Knex: { fixture: 'knex.js', packages: ['knex', 'pg'] },
  Prisma: { fixture: 'prisma.js', packages: PRISMA_PACKAGES },
  'Drizzle 0.45': { fixture: 'drizzle.js', packages: ['root:drizzle-orm'] },
  'Drizzle 1.0': { fixture: 'drizzle.js', packages: ['drizzle-orm'] }
}

const mood = pgEnum('mood', ['sad', 'glad'])
const notes = tenantTable(
  'notes',
  { id: integer().notNull(), body: text(), mood: mood(), project: integer() },
  { contexts: { project: 'project' }, sharing: true, extra: (table) => [tenantPrimaryKey(table.id)] }
)
const comments = tenantTable(
  'comments',
  { id: integer().notNull(), noteId: integer('note_id').notNull(), moods: mood().array() },
  {
    extra: (table) => [
      tenantPrimaryKey(table.id),
      tenantForeignKey({ columns: [table.noteId], foreignColumns: [notes.id], onDelete: 'cascade' })
    ]
  }
)
const TABLES = await migrationOf({ mood, notes, comments })
const PLANS = "create table plans (name text primary key); insert into plans values ('pro')"

const readFixture = (name: string) => readFile(join(import.meta.dirname, 'fixtures', name), 'utf8')

export async function loadLayer (t, name: keyof typeof LAYERS) {
  const { fixture, packages } = LAYERS[name]
  const project = await createProject(packages)
  t.teardown(project.remove)
  await project.write({ 'app.js': await readFixture('app.js'), 'layer.js': await readFixture(fixture) })
  if (name === 'Prisma') {
    await project.write({ 'schema.prisma': await readFixture('schema.prisma') })
    await generatePrismaClient(project, 'schema.prisma', 'generated')
  }
  const { buildApp, open } = await project.load('app.js')
  const folders = {
    migrations: (await folderWith(t, { '0000_tables': TABLES })).path,
    sharedMigrations: (await folderWith(t, { '0000_plans': PLANS })).path
  }

  /** An app whose tenants A and B each have a glad note 1, with the tenant's id as its body. */
  async function start (t, url, options, core?) {
    const prefix = `${new URL(url).pathname.slice(1)}_`
    const app = await buildApp({ url, prefix, ...folders, sharedTables: { read: ['plans'] }, ...options }, core)
    t.teardown(() => app.close())
    const { tenancy } = app
    const current = open(tenancy)
    const scoped = {}
    for (const id of ['A', 'B']) {
      await tenancy.tenants.create({ id, slug: id.toLowerCase() })
      scoped[id] = await tenancy.run(id, open)
      await scoped[id].add({ id: 1, body: id, mood: 'glad' })
    }
    /** Runs the work as the tenant, with an object that was made at boot. */
    const as = (id, work) => tenancy.run(id, () => work(current))
    return { app, tenancy, current, as, a: scoped.A, b: scoped.B }
  }
  return { project, open, start, folders }
}
