import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { memoryApp, project, shellWord, until } from './project.js'

t.jobs = 2

const BODY = `
  await app.register(tenancy, { centralDomains: ['example.com'] })
  await app.tenancy.tenants.create({ slug: 'acme', data: { cli: process.env.FASTIFY_TENANCY_CLI } })`
const ESM = "import Fastify from 'fastify'\nimport fp from 'fastify-plugin'\nimport tenancy from 'fastify-tenancy'\n"
const CJS = "const Fastify = require('fastify')\nconst tenancy = require('fastify-tenancy').default\n"
const TYPED = `${ESM}enum Unused { A }\nexport default async function (app: any): Promise<void> {${BODY}}`
const ACME = { code: 0, value: [{ slug: 'acme', data: { cli: '1' } }] }

t.test('every kind of app file boots, and knows that the command line runs it', async (t) => {
  const files = {
    'plain.js': `${ESM}export default async function (app) {${BODY}}`,
    'wrapped.js':
      `${ESM}export const options = { answer: ` +
      `42 }\nexport default fp(async (app, { answer }) => { answer.toFixed();${BODY}})`,
    'nested.js':
      `${ESM}export async function buildApp () { const root = Fastify(); root.register(async (outer) => { ` +
      `outer.register(async (app) => {${BODY}}) }); return root }`,
    'plugin.cjs': `${CJS}module.exports = async function (app) {${BODY}}`,
    'built.cjs': `${CJS}Object.assign(module.exports, { buildApp: () => Fastify().register(async (app) => {${BODY}}) })`,
    'typed.ts': TYPED,
    'commonjs/package.json': '{}',
    'commonjs/typed.ts': TYPED
  }
  const { json } = await project(t, files, { peers: ['tsx'] })
  for (const file of Object.keys(files).filter((name) => !name.endsWith('.json'))) {
    hasFields(t, await json('list', '--app', file), ACME, file)
  }
})

t.test('the nearest package.json names the app, relative to itself', async (t) => {
  const { launch, bin } = await project(t, { 'app.js': memoryApp(), 'src/deep/file': '', 'other/package.json': '{}' })
  hasFields(t, await launch([...bin, 'list'], 'src/deep').ended, {
    code: 0,
    stdout: /^SLUG +ID +STATUS.*\nacme +a1 +active/,
    stderr: /^$/
  })
  hasFields(t, await launch([...bin, 'list'], 'other').ended, { code: 2, stdout: /^$/, stderr: /--app/ })
})

t.test('an app that cannot be used is refused with the reason, and no password', async (t) => {
  const cases = {
    'typed.ts': [TYPED, /npm install --save-dev tsx/],
    'nothing.js': ['export const x = 1', /must export a Fastify plugin/],
    'void.js': ['export function buildApp () {}', /must return the Fastify instance/],
    'bare.js': ['export default async function () {}', /does not register fastify-tenancy/],
    'twice.js': [
      `${ESM}export default async (root) => { for (const _ of [1, 2]) root.register(async (app) => {${BODY}}) }`,
      /more than once/
    ],
    'throws.js': [
      "export default async function () { throw new Error('no postgres://me:hunter2@db/x') }",
      /failed to boot: no postgres:\/\/me:\*\*\*@db\/x \(at .*throws.js:1/
    ],
    'stray.js': [
      "setImmediate(() => new URL('postgres://me:hunter2@[')); await new Promise(() => {})",
      /nothing caught: Invalid URL/
    ],
    'exits.js': ['process.exit(0)', /ended with code 0 before the command had finished/]
  }
  const { cli } = await project(t, Object.fromEntries(Object.entries(cases).map(([file, [text]]) => [file, text])))
  for (const [file, [, stderr]] of Object.entries(cases)) {
    const result = await cli('list', '--app', file)
    hasFields(t, result, { code: 1, stdout: /^$/, stderr }, file)
    t.notMatch(result.stderr, 'hunter2')
  }
})

t.test('a noisy app that listens and leaves a timer still gives clean JSON, and ends', async (t) => {
  const { json } = await project(t, {
    'app.js': `${ESM}import { writeSync } from 'node:fs'
      export async function buildApp () {
        const app = Fastify({ logger: true });${BODY}
        await app.listen({ port: 0, host: '127.0.0.1' })
        app.log.info('logged'); console.log('listening', app.server.listening); writeSync(1, 'raw\\n'); process.send('ready')
        app.addHook('onClose', async () => console.log('closed'))
        setInterval(() => {}, 1000)
        return app
      }`
  })
  const result = await json('list')
  hasFields(t, result, ACME)
  for (const text of ['logged', 'listening false', 'raw', 'closed', 'listen(), which was skipped']) {
    t.match(result.stderr, text)
  }
})

t.test("the app's warnings are shown, and a failure to close is a failure", async (t) => {
  const { cli } = await project(t, {
    'app.js': memoryApp(
      "app.log.warn('careful'); app.addHook('onClose', async () => { throw new Error('unflushed') })"
    )
  })
  hasFields(t, await cli('list'), {
    code: 1,
    stdout: /acme/,
    stderr: /warning: careful\n.*did not close cleanly: unflushed/
  })
})

t.test('large output reaches a slow reader whole, and a reader that leaves is no error', async (t) => {
  const { launch, bin } = await project(t, {
    'app.js': memoryApp("for (let n = 0; n < 40; n++) await tenants.create({ data: { text: 'x'.repeat(30_000) } })")
  })
  const piped = (reader) =>
    launch(['bash', '--norc', '-o', 'pipefail', '-c', `${bin.map(shellWord).join(' ')} list --json | ${reader}`]).ended
  t.equal(JSON.parse((await piped('(read -r first; sleep 0.3; echo "$first"; cat)')).stdout).length, 42)
  t.strictSame(await piped('head -c 1'), { code: 0, stdout: '[', stderr: '' })
})

t.test("the app's process does not outlive the command", async (t) => {
  const { start } = await project(t, {
    'app.js': "console.log('booting'); setInterval(() => {}, 1000); await new Promise(() => {})"
  })
  const { child, output, ended } = start('list')
  await until(() => output.stderr.includes('booting'))
  child.kill('SIGKILL')
  // The pipes close only once both processes have gone.
  hasFields(t, await ended, { code: 'SIGKILL' })
})
