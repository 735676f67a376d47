// Follows docs/guide/tenant-tables-in-sql.md in projects that have no Drizzle.
import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { createProject } from '../../../tools/layers/project.js'
import { hasFields } from '../../helpers/fields.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { findSamples, read } from '../docs/manual.js'

const server = await testPostgres(t)
const samples = findSamples(await read('docs/guide/tenant-tables-in-sql.md'))
const listSamples = (language) => samples.filter((sample) => sample.language === language).map(({ code }) => code)
const [INIT] = listSamples('sql')
const [FROM_MIGRATIONS, WITH_ROWS] = listSamples('sh')
const BIN = 'node_modules/fastify-tenancy/dist/plugins/cli.js'

const APP = `
  import tenancy from 'fastify-tenancy'
  import tenantPostgres from 'fastify-tenancy/postgres'
  import { postgresStore } from 'fastify-tenancy/stores/postgres'
  export default async function (app) {
    const url = process.env.DATABASE_URL
    console.log('booting')
    await app.register(tenancy, { centralDomains: ['example.com'], store: postgresStore({ url }) })
    await app.register(tenantPostgres, { url, isolation: 'row', migrations: 'migrations' })
  }`

const APP_FILES = {
  'package.json': '{ "type": "module", "fastify-tenancy": { "app": "app.js" } }',
  'app.js': APP,
  'migrations/0000_init.sql': INIT,
  'sign-up.js': `export default async ({ pg }) => {
    await pg.query("insert into users (email) values ('ann@example.com') on conflict (tenant_id, email) do nothing")
    return (await pg.query('select email from users order by 1')).rows.map(({ email }) => email)
  }`
}

async function setUp (t, packages, files) {
  const project = await createProject(packages)
  t.teardown(() => project.remove())
  await project.write(files)
  const url = await server.newDatabase()
  const options = { cwd: project.folder, env: { PATH: process.env.PATH, DATABASE_URL: url } }
  const shell = (script) => promisify(execFile)(
    'bash',
    ['-ec', script.replaceAll('npx fastify-tenancy', `"${process.execPath}" ${BIN}`)],
    options
  ).then((output) => ({ code: 0, ...output }), ({ code, stdout, stderr }) => ({ code, stdout, stderr }))
  const cli = (line) => shell(`npx fastify-tenancy ${line}`)
  async function signUp () {
    const results = JSON.parse((await cli('run sign-up.js --json')).stdout)
    return Object.fromEntries(results.map(({ slug, value }) => [slug, value]))
  }
  return { project, url, shell, cli, signUp }
}

t.test("an app with no tenant yet converts its migrations' tables", async (t) => {
  const { project, shell, cli, signUp } = await setUp(t, [], APP_FILES)
  t.equal(existsSync(join(project.folder, 'node_modules/drizzle-orm')), false)
  hasFields(t, await shell(FROM_MIGRATIONS), { code: 0 })
  for (const slug of ['a', 'b']) await cli(`create ${slug}`)
  t.strictSame(await signUp(), { a: ['ann@example.com'], b: ['ann@example.com'] })
  hasFields(t, await cli('doctor'), { code: 0, stdout: '0 problems found\n' })
})

t.test('a single-tenant database becomes the first tenant', async (t) => {
  const { url, shell, cli, signUp } = await setUp(t, [], APP_FILES)
  await query(url, `${INIT} insert into users (email) values ('old@example.com')`)
  hasFields(t, await shell(`${WITH_ROWS} npx fastify-tenancy create b`), { code: 0 })
  t.strictSame(await signUp(), { acme: ['ann@example.com', 'old@example.com'], b: ['ann@example.com'] })
  hasFields(t, await cli('tenant-table --all --url "$DATABASE_URL"'), { code: 0, stdout: '', stderr: /nothing to/ })
})

t.test('with --url there need be no app, and wrong usage prints no SQL', async (t) => {
  const { url, cli } = await setUp(t, [], {})
  await query(url, INIT)
  hasFields(t, JSON.parse((await cli('tenant-table users notes --url "$DATABASE_URL?schema=public" --json')).stdout), {
    sql: /^-- Tenant columns\n/,
    tables: [{ name: 'notes', column: 'tenant_id', sharing: 'none' }, { name: 'users' }],
    warnings: []
  })
  for (const [line, code, stderr] of [
    ['users', 2, /With --url, no app is needed/],
    ['', 2, /tenant-table TABLE\.\.\./],
    ['users --all', 2, /not both/],
    ['users --context project', 2, /such as project=project_id/],
    ['nope --url "$DATABASE_URL"', 1, /no table "nope"/],
    ['users --url "$DATABASE_URL"_gone', 1, /Could not read the database.*does not exist/]
  ]) hasFields(t, await cli(`tenant-table ${line}`), { code, stdout: '', stderr })
})

// As Prisma Migrate writes it.
const PRISMA_INIT = `
  CREATE TABLE "User" ("id" SERIAL NOT NULL, "email" TEXT NOT NULL, "name" TEXT,
    CONSTRAINT "User_pkey" PRIMARY KEY ("id"));
  CREATE TABLE "Post" ("id" TEXT NOT NULL, "authorId" INTEGER, CONSTRAINT "Post_pkey" PRIMARY KEY ("id"));
  CREATE UNIQUE INDEX "User_email_key" ON "User"("email");
  ALTER TABLE "Post" ADD CONSTRAINT "Post_authorId_fkey" FOREIGN KEY ("authorId") REFERENCES "User"("id")
    ON DELETE SET NULL ON UPDATE CASCADE;`

const PRISMA_PROGRAM = `
  import { PrismaPg } from '@prisma/adapter-pg'
  import generated from './client/index.js'
  const results = []
  for (const tenantId of ['a', 'b']) {
    const options = '-c role=' + process.env.ROLE + ' -c tenancy.tenant_id=' + tenantId
    const prisma = new generated.PrismaClient({ adapter: new PrismaPg({ connectionString: process.env.URL, options }) })
    const email = 'ann@example.com'
    const upsert = (name) =>
      prisma.user.upsert({ where: { tenantId_email: { tenantId, email } }, create: { email, name }, update: { name } })
    await upsert('first')
    const { id } = await upsert(tenantId)
    await prisma.post.create({ data: { id: 'p', author: { connect: { id } } } })
    const update = (data) => prisma.post.update({ where: { tenantId_id: { tenantId, id: 'p' } }, data })
    results.push([
      (await prisma.user.findMany()).map(({ name }) => name),
      await update({ author: { disconnect: true } }).then(() => 'done', () => 'refused'),
      (await update({ authorId: null })).tenantId
    ])
    await prisma.$disconnect()
  }
  console.log(JSON.stringify(results))`

t.test("the guide's schema.prisma fits the converted tables", async (t) => {
  const [models] = listSamples('prisma')
  const packages = ['prisma', '@prisma/client', '@prisma/adapter-pg']
  const { project, url, cli } = await setUp(t, packages, {
    'main.js': PRISMA_PROGRAM,
    'schema.prisma': `generator client {\nprovider = "prisma-client-js"\noutput = "./client"\n}
      datasource db {\nprovider = "postgresql"\n}\n${models}`
  })
  await query(url, PRISMA_INIT)
  const { stdout: sql } = await cli('tenant-table User Post --url "$DATABASE_URL"')
  t.strictSame([...models.matchAll(/map: (".*?")/g)].filter(([, name]) => !sql.includes(name)), [])
  const role = server.uniqueName('prisma')
  await query(url, `${sql} create role ${role}; grant all on "User", "Post", "User_id_seq" to ${role}`)
  // `generate` does not run the schema engine, but would download it unless this names some program.
  const PRISMA_SCHEMA_ENGINE_BINARY = process.execPath
  await project.node(['node_modules/prisma/build/index.js', 'generate'], { PRISMA_SCHEMA_ENGINE_BINARY })
  // The generated client imports a dependency of @prisma/client, which npm would have put at the project's top.
  const NODE_PATH = join(import.meta.dirname, '../../../tools/layers/node_modules')
  t.strictSame(JSON.parse(await project.node(['main.js'], { URL: url, ROLE: role, NODE_PATH })), [
    [['a'], 'refused', 'a'],
    [['b'], 'refused', 'b']
  ])
})
