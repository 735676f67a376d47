import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { cp, mkdir, mkdtemp, readdir, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { delimiter, dirname, join, relative, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import t from 'tap'
import ts from 'typescript'
import { overHttp, until } from '../helpers/app.js'
import { freePort } from '../helpers/programs.js'

const root = resolve(import.meta.dirname, '../..')
const manifestOf = async (folder) => JSON.parse(await readFile(join(folder, 'package.json'), 'utf8'))
const outside = await mkdtemp(join(tmpdir(), 'package-test-'))
t.teardown(() => rm(outside, { recursive: true, force: true }))

// Tap's loaders and npm's notes about this checkout must not reach the user's project.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package_|lifecycle_|config_local_prefix)/.test(name))
)
const run = async (cwd, ...command) =>
  (await promisify(execFile)('/usr/bin/env', ['-u', 'NODE_OPTIONS', ...command], { cwd, env })).stdout

// Packing builds, so it happens in a copy: other tests are reading dist.
const source = join(outside, 'source')
for (const name of await readdir(root)) {
  if (!name.startsWith('.') && name !== 'node_modules' && name !== 'dist') {
    await cp(join(root, name), join(source, name), {
      recursive: true,
      filter: (path) => !path.endsWith('node_modules')
    })
  }
}
await run(source, 'git', 'init')
await run(source, 'git', 'add', '.')
await run(
  source,
  'git',
  '-c',
  'user.name=Test',
  '-c',
  'user.email=test@example.com',
  '-c',
  'commit.gpgsign=false',
  'commit',
  '-m',
  'Test'
)
await symlink(join(root, 'node_modules'), join(source, 'node_modules'))
await run(source, 'npm', 'pack', '--pack-destination', outside)

const { name, version, exports, peerDependenciesMeta } = await manifestOf(root)
const fastify = await manifestOf(join(root, 'node_modules/fastify'))
const tarball = join(outside, `${name}-${version}.tgz`)
const entries = Object.keys(exports).filter((path) => path !== './package.json').map((path) => name + path.slice(1))

/** The optional peers that an entry needs. One that is not here must do with Fastify alone. */
const PEERS: Record<string, string[]> = {
  database: ['drizzle-orm'],
  drizzle: ['drizzle-orm'],
  prisma: ['@prisma/adapter-pg'],
  queue: ['bullmq', 'ioredis'],
  redis: ['ioredis'],
  'stores/redis': ['ioredis'],
  'storage/s3': ['@aws-sdk/client-s3', '@aws-sdk/s3-request-presigner']
}

/** TEST_NODE_BINS lists more Node programs to run the quick start with, separated as in PATH. */
const nodes = [process.execPath, ...process.env.TEST_NODE_BINS?.split(delimiter) ?? []]
const [, quickStart] = /^```js\n(.*?)^```/ms.exec(await readFile(join(root, 'README.md'), 'utf8'))
const PROGRAMS = {
  'app.mjs': quickStart,
  'app.cjs': `async function main () {\n${quickStart
    .replace(/^import (\w+), (\{.*\}) from (.*)$/gm, 'import $1 from $3\nimport $2 from $3')
    .replace(/^import (.*) from ('.*')/gm, 'const $1 = require($2)')}}\nmain()`
}

async function projectWith (spec: string): Promise<string> {
  const folder = await mkdtemp(join(outside, 'project-'))
  await writeFile(join(folder, 'package.json'), '{}')
  await run(folder, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', spec, `fastify@${fastify.version}`)
  return folder
}

async function servesQuickStart (t, folder: string): Promise<void> {
  for (const node of nodes) {
    for (const [file, program] of Object.entries(PROGRAMS)) {
      await t.test(`${file} on Node ${(await run(folder, node, '--version')).trim()}`, async (t) => {
        const port = await freePort()
        await writeFile(join(folder, file), program.replaceAll('3000', `${port}`))
        const child = spawn('/usr/bin/env', ['-u', 'NODE_OPTIONS', node, file], {
          cwd: folder,
          env,
          stdio: ['ignore', 'ignore', 'inherit']
        })
        const exited = once(child, 'exit')
        t.teardown(async () => { child.kill(); await exited })
        const ask = (host) => overHttp(port, `${host}:${port}`)
        await until(() => ask('localhost').then(() => true, () => child.exitCode !== null), 30_000)

        const [tenant, central, unknown] = await Promise.all(
          ['acme.localhost', 'localhost', 'nobody.localhost'].map(ask)
        )
        t.strictSame([tenant.statusCode, central.statusCode, unknown.statusCode], [200, 200, 404])
        t.match(tenant.body, /acme/i)
        t.not(central.body, tenant.body)
      })
    }
  }
}

const project = await projectWith(tarball)
const installed = join(project, 'node_modules', name)

/** Lends the project some of this checkout's packages for the length of `work`. */
async function withPackages (packages: string[], work: () => Promise<void>): Promise<void> {
  const links = packages.map((each) => join(project, 'node_modules', each))
  for (const link of links) {
    await mkdir(dirname(link), { recursive: true })
    await symlink(join(root, relative(project, link)), link)
  }
  await work().finally(() => Promise.all(links.map((link) => rm(link))))
}

const parsed = new Map<string, ts.SourceFile | undefined>()

/** What the compiler says of the program and of our declarations. Other packages answer for their own. */
async function typeErrors (file: string, text: string): Promise<string[]> {
  const { options } = ts.convertCompilerOptionsFromJson(
    {
      module: 'nodenext',
      target: 'es2022',
      lib: ['es2022'],
      types: ['node'],
      strict: true,
      exactOptionalPropertyTypes: true,
      declaration: true,
      skipLibCheck: false
    },
    project
  )
  const path = join(project, file)
  await writeFile(path, text)
  parsed.delete(path)
  const plain = ts.createCompilerHost(options)
  const program = ts.createProgram([path], options, {
    ...plain,
    getCurrentDirectory: () => project,
    getSourceFile: (each, settings) =>
      parsed.get(each) ?? parsed.set(each, plain.getSourceFile(each, settings)).get(each)
  })
  const ours = program
    .getSourceFiles()
    .filter(({ fileName }) => fileName === path || fileName.includes(`/node_modules/${name}/dist/`))
  const found = [
    ...program.getOptionsDiagnostics(),
    ...ours.flatMap((each) => [...program.getSyntacticDiagnostics(each), ...program.getSemanticDiagnostics(each)])
  ]
  return [...found, ...program.getDeclarationDiagnostics(program.getSourceFile(path))].map((each) =>
    ts.formatDiagnostic(each, plain)
  )
}

t.test('publint finds nothing wrong with the tarball', async (t) => {
  await t.resolves(run(outside, join(root, 'node_modules/.bin/publint'), 'run', tarball, '--strict'))
})

t.test('are-the-types-wrong finds nothing wrong for ESM and bundlers', async (t) => {
  await t.resolves(
    run(outside, join(root, 'node_modules/.bin/attw'), tarball, '--profile', 'esm-only', '--no-definitely-typed')
  )
})

t.test("from the tarball, the README's quick start runs with only fastify beside it", async (t) => {
  const present = await readdir(join(project, 'node_modules'))
  t.strictSame(Object.keys(peerDependenciesMeta).filter((peer) => present.includes(peer)), [])
  await servesQuickStart(t, project)
})

t.test('installed from a git URL, it builds itself and does the same', async (t) => {
  await servesQuickStart(t, await projectWith(`git+${pathToFileURL(source)}`))
})

t.test('an entry whose optional peer is missing names that peer', async (t) => {
  for (const entry of ['database', 'drizzle', 'prisma', 'queue', 'storage/s3']) {
    await t.rejects(
      run(project, process.execPath, '-e', `import('${name}/${entry}')`),
      { stderr: new RegExp(`Cannot find package '${PEERS[entry][0]}'`) },
      entry
    )
  }
})

t.test('the command line is installed, and works with only fastify beside it', async (t) => {
  t.match(await run(project, 'node_modules/.bin/fastify-tenancy', '--help'), /migrate/)
})

for (const entry of entries) {
  t.test(`with only its own peers, ${entry} loads with require(), and its types compile`, async (t) => {
    await withPackages(['@types/node', ...PEERS[entry.slice(name.length + 1)] ?? []], async () => {
      t.equal(await run(project, process.execPath, '-p', `Object.keys(require('${entry}')).length > 0`), 'true\n')
      t.strictSame(await typeErrors('entry.mts', `export * as entry from '${entry}'`), [])
    })
  })
}

t.test('a CommonJS library can export what the API returns, and declare its types', async (t) => {
  await withPackages(['@types/node'], async () => {
    t.strictSame(
      await typeErrors(
        'library.cts',
        `
      import type { FastifyInstance } from 'fastify'
      import { byHeader, errors, memoryStore, requireType } from '${name}'
      import { localDisk } from '${name}/storage'
      export const parts = [byHeader(), memoryStore(), requireType('shop'), localDisk({ root: '.' }), new errors.FST_TENANCY_INVALID()] as const
      export const of = ({ tenancy }: FastifyInstance) => [tenancy.stats(), tenancy.serialize(), tenancy.readiness(), tenancy.tenants, tenancy.storage] as const`
      ),
      []
    )
  })
})

t.test('the package holds the build, with the public types alone, and no sources or tests', async (t) => {
  t.strictSame((await readdir(installed)).sort(), ['LICENSE', 'README.md', 'dist', 'package.json'])
  const files = (await readdir(join(installed, 'dist'), { recursive: true })).filter((path) => path.includes('.'))
  t.strictSame(files.filter((path) => !/^(?:lib|plugins)\/[\w/-]+\.(?:js|d\.ts)$/.test(path)), [])
  t.strictSame(files.filter((path) => path.startsWith('lib/core/kernel.')), ['lib/core/kernel.js'])
})
