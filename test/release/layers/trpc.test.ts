// Compiles and runs docs/guide/trpc.md with two tenants that hold different notes under the same ids.
import { once } from 'node:events'
import http from 'node:http'
import { transformSync } from 'esbuild'
import t from 'tap'
import WebSocket from 'ws'
import { errors } from '../../../plugins/tenancy.js'
import { until } from '../../helpers/app.js'
import { loadRecipe, replace, SLUGS } from './recipe.js'

const recipe = await loadRecipe(t, 'trpc', ['@trpc/server', 'zod', '@types/node', '@fastify/websocket'])
const program = recipe.fragments.join('\n')
const toJavaScript = (text) => transformSync(text, { loader: 'ts' }).code

/** Adds procedures that throw the error that they are asked for, and that name the current tenant. */
const ROUTER = "import { errors } from 'fastify-tenancy'\n" + replace(recipe.files['router.ts'], 't.router({', `
t.router({
  fail: procedure.input(z.string()).query(({ input }) => { throw new (errors[input] ?? Error)('Failed') }),
  current: procedure.query(({ ctx }) => [ctx.tenancy?.tenant.id ?? null, globalThis.tenancy.current?.id ?? null]),`)

async function start (t, text = program) {
  const sources = Object.entries({ ...recipe.files, 'router.ts': ROUTER })
  const files = sources.map(([name, source]) => [name.replace('.ts', '.js'), toJavaScript(source)])
  const started = await recipe.start(t, toJavaScript(text).replace('"./migrations"', "'./migrations'"), {
    ...Object.fromEntries(files),
    'migrations/0001_init.sql': 'create table notes (id serial primary key, body text)'
  })
  Object.assign(globalThis, { tenancy: started.app.tenancy })

  async function subscribe (slug) {
    const headers = { host: `${slug}.example.com` }
    const request = http.get({ host: '127.0.0.1', port: started.port, path: '/trpc/noteAdded', headers, agent: false })
    const [response] = await once(request, 'response')
    let text = ''
    response.on('data', (chunk) => { text += chunk })
    await until(() => text.includes('event: connected'))
    return { ended: once(response, 'end'), heard: () => [...text.matchAll(/"body":"(.*?)"/g)].map(([, body]) => body) }
  }
  return {
    ...started,
    subscribe,
    addNote: (slug, body) => started.ask(slug, '/trpc/addNote', { body }),
    call: (slug, path, input, query = '') =>
      started.ask(slug, `/trpc/${path}?input=${encodeURIComponent(JSON.stringify(input))}${query}`)
  }
}

t.test('batched calls of two tenants at once each get their own rows', async (t) => {
  const { ask, call } = await start(t)
  for (const id of [1, 2]) {
    await Promise.all(SLUGS.map((slug) => ask(slug, '/trpc/addNote?batch=1', { 0: { body: `${slug}${id}` } })))
  }
  const answers = await Promise.all(SLUGS.map((slug) => call(slug, 'note,note,current', { 0: 1, 1: 2 }, '&batch=1')))
  t.strictSame(
    answers.map(({ json }) => json.map(({ result }) => result.data)),
    SLUGS.map((slug) => [{ id: 1, body: `${slug}1` }, { id: 2, body: `${slug}2` }, [slug, slug]])
  )
})

t.test('coded errors keep their status, from a procedure and from before tRPC runs', async (t) => {
  const { app, call } = await start(t)
  const names = Object.keys(errors)
  const statuses = await Promise.all(names.map(async (name) => (await call('acme', 'fail', name)).statusCode))
  t.strictSame(statuses, names.map((name) => new errors[name]().statusCode))
  const { json } = await call('acme', 'fail,fail,note', { 0: 'FST_TENANCY_CONFLICT', 1: 'other', 2: 'x' }, '&batch=1')
  t.strictSame(json.map(({ error }) => error.data.code), ['CONFLICT', 'INTERNAL_SERVER_ERROR', 'BAD_REQUEST'])

  await app.tenancy.tenants.suspend('acme')
  await app.tenancy.tenants.startMaintenance('globex')
  const refusals = await Promise.all(['nobody', ...SLUGS].map((slug) => call(slug, 'note', 1)))
  t.strictSame(
    refusals.map(({ statusCode, headers, json }) => [statusCode, json.error.data.code, 'retry-after' in headers]),
    [[404, 'NOT_FOUND', false], [403, 'FORBIDDEN', false], [503, 'SERVICE_UNAVAILABLE', true]]
  )
})

t.test('a subscription hears only its own tenant, and ends when that is suspended or the app closes', async (t) => {
  const { app, subscribe, addNote } = await start(t)
  const [acme, globex] = await Promise.all(SLUGS.map(subscribe))
  for (const id of [1, 2]) await Promise.all(SLUGS.map((slug) => addNote(slug, `${slug}${id}`)))
  await Promise.all([acme.ended, app.tenancy.tenants.suspend('acme')])
  await addNote('globex', 'globex3')
  await Promise.all([globex.ended, app.close()])
  t.strictSame([acme.heard(), globex.heard()], [['acme1', 'acme2'], ['globex1', 'globex2', 'globex3']])
})

t.test('over a WebSocket, a call has no scope and no current tenant', async (t) => {
  const withSockets = replace(replace(program, "prefix: '/trpc',", "prefix: '/trpc', useWSS: true,"),
    'app.tenantRoutes(', "await app.register(import('@fastify/websocket'))\napp.tenantRoutes(")
  const { port } = await start(t, withSockets)
  const socket = new WebSocket(`ws://127.0.0.1:${port}/trpc`, { headers: { host: 'acme.example.com' } })
  await once(socket, 'open')
  socket.send(JSON.stringify({ id: 1, method: 'query', params: { path: 'current' } }))
  t.strictSame(JSON.parse(String((await once(socket, 'message'))[0])).result.data, [null, null])
})

t.test('the samples compile as strict TypeScript', async (t) => {
  t.equal(await recipe.typeCheck([`${await recipe.write({ 'main.ts': program })}/main.ts`]), '')
})
