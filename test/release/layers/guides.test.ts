// Follows each layer's guide in a project that has only that layer, starting from a database with one customer's data.
import { createHash } from 'node:crypto'
import t from 'tap'
import { PRISMA_PACKAGES } from '../../../tools/layers/prisma.js'
import { createProject } from '../../../tools/layers/project.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { findSamples, read, root } from '../docs/manual.js'

const server = await testPostgres(t)
const CLI = 'node_modules/fastify-tenancy/dist/plugins/cli.js'
const PRISMA_SQL =
  'CREATE TABLE "Note" ("id" SERIAL NOT NULL, "body" TEXT NOT NULL, CONSTRAINT "Note_pkey" PRIMARY KEY ("id"));'

const NEXT = 'migrations/20270101000000_tenant_tables.sql'

const REQUESTS = `
  import { buildApp } from './app.js'
  const app = await buildApp()
  const slugs = process.argv.slice(2)
  const ask = async (slug, payload) => (await app.inject({
    url: '/notes', method: payload ? 'POST' : 'GET', payload, headers: { host: slug + '.localhost' }
  })).json()
  const created = await Promise.all(slugs.map((slug) => ask(slug, { body: slug })))
  console.log(JSON.stringify([created, ...await Promise.all(slugs.map((slug) => ask(slug)))]))
  await app.close()`

/** The types must accept the pool with no cast. */
const TYPED_APP = `
  import type { FastifyInstance } from 'fastify'
  import type {} from 'fastify-tenancy'
  import type {} from 'fastify-tenancy/postgres'
  declare const app: FastifyInstance`

/** `migrate` sets up the old database as the layer's own tool did. */
const GUIDES = {
  'node-postgres': {
    packages: [],
    migrate: (project, url, files) => query(url, files['migrations/0001_notes.sql']),
    types: `
      const { rows: [note] } = await app.tenancy.central.pg.query<{ id: number }>('select $1 as id', [1])
      export const id: number | undefined = note?.id
      // @ts-expect-error
      export const db = app.tenancy.db`
  },
  kysely: {
    packages: ['kysely'],
    // Kysely's own migrator needs a pool, which this project has no package for.
    migrate: (project, url) => project.node(['--input-type=module', '--eval', `
      import fs from 'node:fs/promises'
      import path from 'node:path'
      import { FileMigrationProvider, Kysely, Migrator, PostgresDialect } from 'kysely'
      import pg from '${root}/node_modules/pg/lib/index.js'
      const db = new Kysely({ dialect: new PostgresDialect({ pool: new pg.Pool({ connectionString: '${url}' }) }) })
      const provider = new FileMigrationProvider({ fs, path, migrationFolder: path.resolve('migrations') })
      await new Migrator({ db, provider }).migrateToLatest()
      await db.destroy()`]),
    types: `
      import { Kysely, PostgresDialect } from 'kysely'
      export const db = new Kysely<{}>({ dialect: new PostgresDialect({ pool: app.tenancy.pg }) })`
  },
  knex: {
    packages: ['knex', 'pg'],
    migrate: (project, url) => project.node(['--input-type=module', '--eval', `
      import Knex from 'knex'
      const knex = Knex({ client: 'pg', connection: '${url}' })
      await knex.migrate.latest()
      await knex.destroy()`]),
    types: `
      import Knex from 'knex'
      export const knex = Knex({ client: 'pg', connectionPool: app.tenancy.pg })`
  },
  prisma: {
    packages: [...PRISMA_PACKAGES, 'tsx'],
    table: '"Note"',
    next: 'prisma/migrations/20270101000000_tenant_tables/migration.sql',
    // Prisma's migration engine is a download of its own, so this writes what it would.
    async migrate (project, url) {
      await project.node(['node_modules/prisma/build/index.js', 'generate'])
      await project.write({ 'prisma/migrations/20260105093000_init/migration.sql': PRISMA_SQL })
      await query(url, `${PRISMA_SQL}
        create table _prisma_migrations (id text, checksum text, finished_at timestamptz, migration_name text, logs text,
          rolled_back_at timestamptz, started_at timestamptz, applied_steps_count integer);
        insert into _prisma_migrations values ('1', '${createHash('sha256').update(PRISMA_SQL).digest('hex')}', now(),
          '20260105093000_init', null, null, now(), 1)`)
    },
    types: `
      import tenantPrisma from 'fastify-tenancy/prisma'
      import { PrismaClient } from './generated/client.js'
      await app.register(tenantPrisma, { client: (adapter) => new PrismaClient({ adapter }) })
      export const body: string = (await app.tenancy.prisma.note.findFirstOrThrow()).body
      export const count: number = await app.tenancy.central.prisma.note.count()
      // @ts-expect-error
      app.get('/', (request) => request.tenancy.prisma.note.findMany({ where: { bdy: 'x' } }))`
  }
}

for (const [name, { packages, migrate, types, table = 'notes', next = NEXT }] of Object.entries(GUIDES)) {
  t.test(`the ${name} guide takes an app from one tenant to every mode, and its types compile`, async (t) => {
    const project = await createProject([...packages, '@types/node'])
    t.teardown(project.remove)
    const samples = findSamples(await read(`docs/guide/${name}.md`))
    const files = Object.fromEntries(samples.flatMap(({ code, file }) => file === undefined ? [] : [[file, code]]))
    await project.write({ ...files, 'requests.js': REQUESTS, 'typed.ts': TYPED_APP + types })
    const oldUrl = await server.newDatabase()
    await migrate(project, oldUrl, files)
    await query(oldUrl, `insert into ${table} (body) values ('from before')`)

    const [app, loader] = 'app.ts' in files ? ['app.ts', ['--import=tsx']] : ['app.js', []]
    const env = { DATABASE_URL: await server.newDatabase() }
    const commands = samples.filter(({ language }) => language === 'sh').flatMap(({ code }) => code.trim().split('\n'))
    t.equal(commands.length, 3)
    for (const command of commands) {
      const args = command.replace('shop', new URL(oldUrl).pathname.slice(1)).split(' ').slice(2)
      await t.resolves(project.node([CLI, ...args], env), command)
    }
    t.strictSame(JSON.parse(await project.node([...loader, 'requests.js', 'acme', 'globex'], env)), [
      [{ id: 2 }, { id: 1 }],
      [{ id: 1, body: 'from before' }, { id: 2, body: 'acme' }],
      [{ id: 1, body: 'globex' }]
    ])

    const cli = (line) => project.node([CLI, ...line.split(' '), '--app', app], env)
    await project.write({ [next]: await cli('tenant-table --all') })
    for (const line of ['migrate', 'create one --isolation row', 'create two --isolation row', 'doctor']) {
      await cli(line)
    }
    const [, ...notes] = JSON.parse(await project.node([...loader, 'requests.js', 'acme', 'one', 'two'], env))
    const bodies = notes.map((rows) => rows.map(({ body }) => body).sort())
    t.strictSame(bodies, [['acme', 'acme', 'from before'], ['one'], ['two']])

    const sources = ['typed.ts', ...Object.keys(files).filter((file) => file.endsWith('.ts'))]
    const options = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node']
    const output = await project.node([`${root}/node_modules/typescript/bin/tsc`, ...options, ...sources])
      .catch((error) => error.stdout)
    t.equal(output, '')
  })
}
