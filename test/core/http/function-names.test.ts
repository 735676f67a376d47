// An app chooses its functions' names freely, and a minifier changes all names, so no behaviour may depend on one.
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { build } from 'esbuild'
import Fastify from 'fastify'
import t from 'tap'
import * as source from '../../../plugins/tenancy.js'
import { code, gate, listen, overHttp, summary, whoami } from '../../helpers/app.js'

const outfile = join(t.testdir(), 'bundle.mjs')
await build({
  entryPoints: [join(import.meta.dirname, '../../../plugins/tenancy.js')],
  outfile,
  bundle: true,
  minify: true,
  format: 'esm',
  platform: 'node',
  packages: 'external',
  logLevel: 'silent'
})
const minified = await import(pathToFileURL(outfile).href)

const withName = (name, fn) => Object.defineProperty(fn, 'name', { value: name })

async function start (t, { default: tenancy }, options = {}) {
  const app = Fastify()
  t.teardown(() => app.close())
  const addHook = t.capture(app, 'addHook', app.addHook)
  await app.register(tenancy, { centralDomains: ['app.test'], ...options })
  for (const id of ['a', 'b']) await app.tenancy.tenants.create({ id })
  return { app, ownHook: addHook().find(({ args }) => args[0] === 'onRequest').args[1] }
}

for (const [title, plugin] of Object.entries({ 'as written': source, minified })) {
  t.test(`${title}: a hook that has the name of the plugin's hook keeps its request's scope`, async (t) => {
    const { app, ownHook } = await start(t, plugin)
    const waiting = gate()
    const seen = []
    app.get('/wait', {
      preValidation: withName(ownHook.name, (request, reply, done) => waiting.open(done)),
      schema: { querystring: {} },
      validatorCompiler: () => () => seen.push(app.tenancy.current?.id) > 0
    }, whoami)
    app.get('/resume', async () => { (await waiting.opened)(); return 'resumed' })
    const port = await listen(app)
    await Promise.all([overHttp(port, 'a.app.test', '/wait'), overHttp(port, 'b.app.test', '/resume')])
    t.strictSame(seen, ['a'])
  })

  t.test(`${title}: an app's identifier may have the name of a built-in one`, async (t) => {
    const identify = withName('byHeader', (request) => request.headers['x-org'])
    const { app } = await start(t, plugin, { identify })
    app.get('/', whoami)
    t.equal(summary(await overHttp(await listen(app), 'app.test', '/', { headers: { 'x-org': 'b' } })), 'b')
  })

  t.test(`${title}: a built-in identifier that was not called stops the boot`, async (t) => {
    const names = Object.keys(plugin).filter((name) => /^by[A-Z]/.test(name))
    t.equal(names.length, 7)
    for (const name of names) {
      await t.rejects(start(t, plugin, { identify: plugin[name] }), {
        ...code('BAD_OPTION'),
        message: new RegExp(`called, as ${name}\\(\\)`)
      })
    }
  })
}
