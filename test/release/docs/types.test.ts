import { join } from 'node:path'
import t from 'tap'
import ts from 'typescript'
import { createProject, findPrograms, findSamples, pages, read, root } from './manual.js'

const SCHEMA = `
  import { pgTable, serial } from 'drizzle-orm/pg-core'
  export const tasks = pgTable('tasks', { id: serial().primaryKey() })`

const APP = `
  const app: import('fastify').FastifyInstance
  const tenancy: typeof import('fastify-tenancy').default
  const tenantDatabase: typeof import('fastify-tenancy/database').default
  const url: string`

/** The names and the files that a page's fragments use without defining them. */
const GIVEN = {
  'docs/reference/command-line.md': { 'schema.ts': SCHEMA, globals: APP },
  'docs/guide/database.md': {
    'schema.ts': SCHEMA,
    globals: `${APP}
      const plans: typeof import('./schema.js').tasks
      const tenants: import('fastify-tenancy').TenantRegistry`
  },
  'docs/guide/hosted-postgres.md': {
    globals: `${APP}
      const postgresStore: typeof import('fastify-tenancy/stores/postgres').postgresStore`
  },
  'docs/guide/isolation-modes.md': { globals: APP },
  'docs/guide/node-postgres.md': { globals: APP },
  'docs/guide/operations.md': {
    globals: `${APP}
      const tenantCache: typeof import('fastify-tenancy/cache').default
      const postgresStore: typeof import('fastify-tenancy/stores/postgres').postgresStore
      const redis: import('ioredis').Redis`
  },
  'docs/guide/servers.md': {
    globals: `${APP}
      const euUrl: string
      const readSecret: (name: string) => Promise<string>`
  },
  'docs/guide/s3.md': {
    globals: `
      const s3Disk: typeof import('fastify-tenancy/storage/s3').s3Disk
      const client: import('@aws-sdk/client-s3').S3Client`
  },
  'docs/guide/testing.md': {
    'queue.ts': "import type {} from 'fastify-tenancy/queue'",
    globals: `
      const kit: import('fastify-tenancy/testing').TestKit
      const acme: import('fastify-tenancy').Tenant`
  },
  'docs/guide/tenant-tables.md': {
    globals: `
      const tenantTable: typeof import('fastify-tenancy/drizzle').tenantTable
      const tenantPrimaryKey: typeof import('fastify-tenancy/drizzle').tenantPrimaryKey
      const serial: typeof import('drizzle-orm/pg-core').serial
      const integer: typeof import('drizzle-orm/pg-core').integer`
  }
}

const { options } = ts.convertCompilerOptionsFromJson(
  {
    strict: true,
    noUncheckedIndexedAccess: true,
    target: 'es2023',
    lib: ['es2023'],
    module: 'nodenext',
    types: ['node'],
    skipLibCheck: true,
    noEmit: true
  },
  root
)

// Each page is compiled separately, because two pages' declaration merging would clash. To save time, the compilations
// share parsed files.
const host = ts.createCompilerHost(options)
const parsed = new Map()
const parse = host.getSourceFile
host.getSourceFile = (name, ...rest) => parsed.get(name) ?? parsed.set(name, parse(name, ...rest)).get(name)

async function compile (t, files: Record<string, string>): Promise<ts.Diagnostic[]> {
  const folder = await createProject(t, files)
  const names = Object.keys(files).map((name) => join(folder, name))
  const program = ts.createProgram(names, options, host)
  const inFiles = names
    .map((name) => program.getSourceFile(name))
    .flatMap((file) => [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)])
  return [...program.getOptionsDiagnostics(), ...inFiles]
}

async function reportErrors (t, files: Record<string, string>): Promise<string> {
  return ts.formatDiagnostics(await compile(t, files), host)
}

/** These pages need packages that the checkout lacks, so ../sqlite and ../layers compile them. */
const COMPILED_APART = ['writing-a-plugin', 'better-auth', 'prisma', 'trpc'].map((name) => `docs/guide/${name}.md`)

for (const page of pages.filter((page) => !COMPILED_APART.includes(page))) {
  const samples = findSamples(await read(page)).filter(({ language }) => language === 'ts')
  if (samples.length === 0) continue
  t.test(`the TypeScript of ${page} compiles against the built package`, async (t) => {
    const { globals = '', ...given } = GIVEN[page] ?? {}
    const files = Object.fromEntries(samples.map(({ code, file }, index) => [file ?? `sample-${index + 1}.ts`, code]))
    t.equal(await reportErrors(t, { ...given, 'given.ts': `declare global { ${globals} }`, ...files }), '')
  })
}

// samples.test.ts runs the same sample as JavaScript.
t.test('the quick start compiles as strict TypeScript', async (t) => {
  const [{ code }] = findPrograms(await read('README.md'))
  t.equal(await reportErrors(t, { 'app.ts': code }), '')
})

t.test('a sample with a wrong option does not compile', async (t) => {
  const NO_OVERLOAD_MATCHES = 2769
  const sample = `
    import Fastify from 'fastify'
    import tenancy from 'fastify-tenancy'
    await Fastify().register(tenancy, { centralDomains: 1 })`
  t.strictSame((await compile(t, { 'sample.ts': sample })).map(({ code }) => code), [NO_OVERLOAD_MATCHES])
})
