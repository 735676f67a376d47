import { join } from 'node:path'
import t from 'tap'
import ts from 'typescript'
import { pages, projectWith, read, root, samplesOf } from './manual.js'

const SCHEMA = `
  import { pgTable, serial } from 'drizzle-orm/pg-core'
  export const tasks = pgTable('tasks', { id: serial().primaryKey() })`

const APP = `
  const app: import('fastify').FastifyInstance
  const tenantDatabase: typeof import('fastify-tenancy/database').default
  const url: string`

/** The names and the files that a page's fragments take for granted. */
const GIVEN = {
  'docs/reference/command-line.md': { 'schema.ts': SCHEMA, globals: APP },
  'docs/guide/connections.md': { globals: `${APP}; const euUrl: string` },
  'docs/guide/database.md': {
    'schema.ts': SCHEMA,
    globals: `${APP}
      const plans: typeof import('./schema.js').tasks
      const tenants: import('fastify-tenancy').TenantRegistry
      const id: string`
  },
  'docs/guide/s3.md': {
    globals: `
      const s3Disk: typeof import('fastify-tenancy/storage/s3').s3Disk
      const client: import('@aws-sdk/client-s3').S3Client`
  },
  'docs/guide/tenant-tables.md': {
    globals: `
      const tenantTable: typeof import('fastify-tenancy/drizzle').tenantTable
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

// Each page is a program of its own, since what one merges into an interface would clash with another's. They share
// parsed files.
const host = ts.createCompilerHost(options)
const parsed = new Map()
const parse = host.getSourceFile
host.getSourceFile = (name, ...rest) => parsed.get(name) ?? parsed.set(name, parse(name, ...rest)).get(name)

async function complaintsAbout (t, files: Record<string, string>): Promise<string> {
  const folder = await projectWith(t, files)
  const names = Object.keys(files).map((name) => join(folder, name))
  const program = ts.createProgram(names, options, host)
  const ofFiles = names
    .map((name) => program.getSourceFile(name))
    .flatMap((file) => [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)])
  return ts.formatDiagnostics([...program.getOptionsDiagnostics(), ...ofFiles], host)
}

for (const page of pages) {
  const samples = samplesOf(await read(page)).filter(({ language }) => language === 'ts')
  if (samples.length === 0) continue
  t.test(`the TypeScript of ${page} compiles against the built package`, async (t) => {
    const { globals = '', ...given } = GIVEN[page] ?? {}
    const files = Object.fromEntries(samples.map(({ code, file }, index) => [file ?? `sample-${index + 1}.ts`, code]))
    t.equal(await complaintsAbout(t, { ...given, 'given.ts': `declare global { ${globals} }`, ...files }), '')
  })
}

t.test('a sample with a wrong option does not compile', async (t) => {
  const sample =
    "import Fastify from 'fastify'; import tenancy from 'fastify-tenancy'; await Fastify().register(tenancy, { " +
    'centralDomains: 1 })'
  t.match(await complaintsAbout(t, { 'sample.ts': sample }), /No overload matches/)
})
