import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'

const here = import.meta.dirname
const root = resolve(here, '../../..')
const page = await readFile(join(root, 'docs/guide/writing-a-plugin.md'), 'utf8')
// Where no build of better-sqlite3 can be downloaded, npm compiles it. The optimiser would add minutes to that.
const { NODE_OPTIONS, ...env } = { ...process.env, CFLAGS: '-O0', CXXFLAGS: '-O0' }
const run = (cwd: string, program: string, ...args: string[]) => promisify(execFile)(program, args, { cwd, env })

// npm writes this file last, so an install that was interrupted is made again.
const isInstalled = existsSync(join(here, 'node_modules/.package-lock.json')) &&
  await run(here, process.execPath, '--eval', 'require("better-sqlite3")(":memory:")').then(() => true, () => false)
if (!isInstalled) await run(here, 'npm', 'ci', '--no-audit', '--no-fund')

const project = await mkdtemp(join(tmpdir(), 'test-sqlite-guide-'))
t.teardown(() => rm(project, { recursive: true, force: true }))

const links = [
  ['fastify-tenancy', root],
  ...['better-sqlite3', '@types/better-sqlite3', 'drizzle-orm'].map((name) => [name, join(here, 'node_modules', name)]),
  ...['fastify', 'fastify-plugin', 'tsx', '@types/node'].map((name) => [name, join(root, 'node_modules', name)])
]
for (const [name, target] of links) {
  await mkdir(dirname(join(project, 'node_modules', name)), { recursive: true })
  await symlink(target, join(project, 'node_modules', name), 'junction')
}
await writeFile(join(project, 'package.json'), '{ "type": "module" }')
await writeFile(join(project, 'checks.js'), await readFile(join(here, 'checks.js')))

const samples = [...page.matchAll(/^```ts\n(\/\/ (\S+)\n.*?)^```/gms)].map(([, code, file]) => ({ code, file }))
for (const { code, file } of samples) await writeFile(join(project, file), code)

t.test("the guide's samples compile in strict TypeScript", async (t) => {
  const files = samples.map(({ file }) => file)
  t.strictSame(files, ['tenant-sqlite.ts', 'schema.ts', 'app.ts'])
  const options = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node']
  const tsc = join(root, 'node_modules/typescript/bin/tsc')
  const { stdout } = await run(project, process.execPath, tsc, ...options, ...files).catch((error) => error)
  t.equal(stdout, '')
})

t.test("the guide's plugin gives each tenant an SQLite database from its creation to its purge", async (t) => {
  const kit = join(root, 'node_modules/drizzle-kit/bin.cjs')
  await run(project, process.execPath, kit, ...(/^npx drizzle-kit (.*)$/m.exec(page) ?? [])[1].split(' '))
  const seen = JSON.parse((await run(project, process.execPath, '--import=tsx', 'checks.js', kit)).stdout)

  t.strictSame(seen.rows, { acme: [{ id: 1, body: 'for acme' }], globex: [{ id: 1, body: 'for globex' }] })
  t.strictSame([seen.besideData, seen.folderCount], [['default'], 2], 'an id that looks like a path stays inside')
  t.strictSame(seen.stats, { open: 100, idle: 100 }, 'idle databases are bounded')
  t.strictSame(seen.wrongRows, [], 'a database that was closed opens again with its own rows')
  t.strictSame(seen.migrated, [[{ title: null, body: 'for acme' }], [{ title: null, body: 't0' }]])
  t.strictSame([seen.keptWhenDeleted, seen.keptWhenPurged], [true, false])
  t.equal(seen.oldScope, 'FST_TENANCY_NOT_FOUND')
  t.strictSame(seen.newTenantWithSameId, [{ id: 1, body: 'for the new acme' }])
  t.strictSame(seen.neighbour, [{ id: 1, body: 'for globex' }])
  t.strictSame([seen.failedCreation, seen.keptWhenFailed], ['FST_TENANCY_PROVISION_FAILED', false])
  t.strictSame(seen.ready, { ready: true, store: 'up', servers: {}, checks: { sqlite: 'up' } })
  t.strictSame(seen.notReady, { ready: false, store: 'up', servers: {}, checks: { sqlite: 'down' } })
  t.strictSame([seen.openBeforeClose, seen.openAfterClose], [true, false])
})
