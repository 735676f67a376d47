import { execFile } from 'node:child_process'
import { cp, mkdir, mkdtemp, readdir, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import t from 'tap'

t.setTimeout(300_000)

const root = resolve(import.meta.dirname, '..')
const manifestOf = async (folder) => JSON.parse(await readFile(join(folder, 'package.json'), 'utf8'))
const outside = await mkdtemp(join(tmpdir(), 'package-test-'))
t.teardown(() => rm(outside, { recursive: true, force: true }))

// Tap's loaders and npm's notes about this checkout must not reach the user's project.
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^npm_(package_|lifecycle_|config_local_prefix)/.test(name)))
const run = async (cwd, ...command) => (await promisify(execFile)('/usr/bin/env', ['-u', 'NODE_OPTIONS', ...command], { cwd, env })).stdout

// Packing builds, so it happens in a copy: other tests are reading dist.
const source = join(outside, 'source')
for (const name of await readdir(root)) {
  if (!name.startsWith('.') && name !== 'node_modules' && name !== 'dist') await cp(join(root, name), join(source, name), { recursive: true, filter: (path) => !path.endsWith('node_modules') })
}
await run(source, 'git', 'init')
await run(source, 'git', 'add', '.')
await run(source, 'git', '-c', 'user.name=Test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false', 'commit', '-m', 'Test')
await symlink(join(root, 'node_modules'), join(source, 'node_modules'))
await run(source, 'npm', 'pack', '--pack-destination', outside)

const { name, version, exports, peerDependenciesMeta } = await manifestOf(root)
const fastify = await manifestOf(join(root, 'node_modules/fastify'))

const APP = `
  import Fastify from 'fastify'
  import tenancy from 'fastify-tenancy'

  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['example.com'] })
  app.get('/', async (request) => request.tenant.slug)
  await app.tenancy.tenants.create({ slug: 'acme' })
  const ask = (host) => app.inject({ url: '/', headers: { host } })
  console.log((await ask('acme.example.com')).body, (await ask('other.example.com')).statusCode)
  await app.close()`

async function projectWith (spec) {
  const folder = await mkdtemp(join(outside, 'project-'))
  await writeFile(join(folder, 'package.json'), '{}')
  await writeFile(join(folder, 'app.mjs'), APP)
  await run(folder, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', spec, `fastify@${fastify.version}`)
  return folder
}

const project = await projectWith(join(outside, `${name}-${version}.tgz`))
const installed = join(project, 'node_modules', name)

t.test('the packed package identifies a tenant, with only fastify beside it', async (t) => {
  t.equal(await run(project, process.execPath, 'app.mjs'), 'acme 404\n')
})

t.test('installed from a git URL, it builds itself and does the same', async (t) => {
  t.equal(await run(await projectWith(`git+${pathToFileURL(source)}`), process.execPath, 'app.mjs'), 'acme 404\n')
})

const PEERS = { database: 'drizzle-orm', drizzle: 'drizzle-orm', queue: 'bullmq', 'storage/s3': '@aws-sdk/client-s3' }

t.test('an entry whose optional peer is missing names that peer', async (t) => {
  for (const [entry, peer] of Object.entries(PEERS)) {
    await t.rejects(run(project, process.execPath, '-e', `import('${name}/${entry}')`), { stderr: new RegExp(`Cannot find package '${peer}'`) }, entry)
  }
})

t.test('the command line is installed, and works with only fastify beside it', async (t) => {
  t.match(await run(project, 'node_modules/.bin/fastify-tenancy', '--help'), /migrate/)
})

t.test('each entry loads with require(), and has its types', async (t) => {
  for (const peer of Object.keys(peerDependenciesMeta)) {
    await mkdir(join(project, 'node_modules', peer, '..'), { recursive: true })
    await symlink(join(root, 'node_modules', peer), join(project, 'node_modules', peer))
  }
  for (const [path, { types }] of Object.entries(exports).filter(([path]) => path !== './package.json')) {
    const entry = name + path.slice(1)
    t.equal(await run(project, process.execPath, '-p', `Object.keys(require('${entry}')).length > 0`), 'true\n', entry)
    t.match(await readFile(join(installed, types), 'utf8'), /^export /m)
  }
})

t.test('the package holds the build and no sources or tests', async (t) => {
  t.strictSame((await readdir(installed)).sort(), ['LICENSE', 'README.md', 'dist', 'package.json'])
  t.strictSame((await readdir(join(installed, 'dist'))).sort(), ['lib', 'plugins'])
})
