// Runs docs/guide/graphql.md with two tenants that hold different notes and authors under the same ids.
import { once } from 'node:events'
import { symlink } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import WebSocket from 'ws'
import { code, until } from '../../helpers/app.js'
import { root } from '../docs/manual.js'
import { loadRecipe, replace, SLUGS } from './recipe.js'

const recipe = await loadRecipe(t, 'graphql', ['mercurius', 'graphql'])
// It is installed as a dependency of mercurius.
const MQEMITTER = 'node_modules/mqemitter'
await symlink(join(root, 'tools/layers', MQEMITTER), join(recipe.project.folder, MQEMITTER), 'junction')

const program = `${recipe.fragments.join('\n')}\nexport { sockets }`
const NOTES = { query: '{ notes { body author { name } } }' }
const note = (body, name) => ({ body, author: { name } })
const notesOf = (slug) => ({ data: { notes: [1, 2, 1].map((id) => note(slug, `${slug}${id}`)) } })

async function start (t, text = program, files = {}) {
  const started = await recipe.start(t, text, {
    ...files,
    'migrations/0001_init.sql': `
      create table authors (id int primary key, name text);
      create table notes (id serial primary key, body text, author_id int)`
  })
  await started.app.tenancy.each(({ pg, tenant: { id } }) => pg.query(`
    insert into authors values (1, '${id}1'), (2, '${id}2');
    insert into notes (body, author_id) values ('${id}', 1), ('${id}', 2), ('${id}', 1)`))

  async function subscribe (slug, origin = `https://${slug}.example.com`, payload = {}) {
    const options = { headers: { host: `${slug}.example.com` }, origin }
    const socket = new WebSocket(`ws://127.0.0.1:${started.port}/graphql`, 'graphql-transport-ws', options)
    await once(socket, 'open')
    const exchange = (message) => Promise.all([once(socket, 'message'), socket.send(JSON.stringify(message))])
    await exchange({ type: 'connection_init', payload })
    const query = 'subscription { noteAdded { body author { name } } }'
    socket.send(JSON.stringify({ type: 'subscribe', id: '1', payload: { query } }))
    // The protocol does not confirm a subscription, but a later message is answered after it has begun.
    await exchange({ type: 'ping' })
    await exchange({ type: 'ping' })
    const heard = []
    socket.on('message', (message) => heard.push(JSON.parse(String(message)).payload.data?.noteAdded))
    return { socket, heard }
  }
  const addNote = (slug, body) =>
    started.ask(slug, '/graphql', { query: `mutation { addNote(body: "${body}", authorId: 1) { id } }` })
  return { ...started, subscribe, addNote }
}

t.test('queries, loaders and batched queries that run at once each get their own tenant', async (t) => {
  const barrier = `
    const waiting = []
    app.graphql.addHook('preExecution', () => new Promise((resolve) => {
      if (waiting.push(resolve) === 6) for (const resume of waiting.splice(0)) resume()
    }))`
  const counted = replace(recipe.files['resolvers.js'], 'const ids =', 'batches.push(queries.length); const ids =')
  const batches = (globalThis as any).batches = []
  const { ask } = await start(t, program + barrier, { 'resolvers.js': counted })
  const answers = await Promise.all(SLUGS.flatMap((slug) =>
    [NOTES, [NOTES, NOTES]].map(async (body) => (await ask(slug, '/graphql', body)).json)))
  t.strictSame(answers, SLUGS.flatMap((slug) => [notesOf(slug), [notesOf(slug), notesOf(slug)]]))
  t.strictSame(batches, [3, 3, 3, 3], 'each request has one batch, and its second operation uses the cache')
  const { statusCode, json } = await ask('nobody', '/graphql', NOTES)
  t.strictSame([statusCode, json.data, json.errors.length], [404, null, 1])
})

t.test('a subscription hears only its own tenant, and ends when that is suspended or deleted', async (t) => {
  const { app, sockets, subscribe, addNote } = await start(t)
  const { tenants } = app.tenancy
  await tenants.create({ id: '#', slug: 'wildcard' })
  const acme = await subscribe('acme', undefined, { headers: { host: 'globex.example.com' }, tenancy: 'globex' })
  const [globex, wildcard] = [await subscribe('globex'), await subscribe('wildcard')]
  const publish = (body) =>
    app.graphql.pubsub.publish({ topic: 'notes', payload: { noteAdded: { body, author_id: 2 } } })

  await Promise.all([addNote('acme', 'a'), addNote('globex', 'g')])
  await app.tenancy.each(({ tenant }) => publish(`job of ${tenant.slug}`))
  await until(() => acme.heard.length >= 2 && globex.heard.length >= 2 && wildcard.heard.length >= 1)
  t.strictSame(acme.heard, [note('a', 'acme1'), note('job of acme', 'acme2')])
  t.strictSame(globex.heard, [note('g', 'globex1'), note('job of globex', 'globex2')])
  t.strictSame(wildcard.heard, [{ body: 'job of wildcard', author: null }])
  t.throws(() => publish('of nobody'), code('NO_TENANT'))

  await t.rejects(subscribe('acme', 'https://globex.example.com'), /403/)
  await Promise.all([once(acme.socket, 'close'), tenants.suspend('acme')])
  await t.rejects(subscribe('acme'), /403/)
  await addNote('globex', 'still open')
  await until(() => globex.heard.length === 3)
  await Promise.all([once(globex.socket, 'close'), tenants.delete('globex')])
  wildcard.socket.close()
  await until(() => sockets.size === 0)
})

t.test("a socket's tenant is current in onConnect and in resolvers, and its listener is removed", async (t) => {
  const following = replace(program, 'context: (socket, request) => ({ tenancy: request.tenancy })',
    'onConnect: () => app.tenancy.tenant.id === "globex" && { tenancy: app.tenancy }')
  const observed = replace(following, 'mqemitter()', `Object.assign(emitter, {
    removeListener: (topic) => removed.push(topic) })`)
  const { subscribe, addNote, removed } =
    await start(t, `export const removed = []\nconst emitter = mqemitter()\n${observed}`)
  const { socket, heard } = await subscribe('globex')
  await addNote('globex', 'g')
  await until(() => heard.length > 0)
  t.strictSame(heard, [note('g', 'globex1')])
  socket.close()
  await until(() => removed.length > 0)
  t.strictSame(removed, ['globex/notes'])
})

t.test("without separate topics, a subscription hears another tenant's notes", async (t) => {
  const sharedTopics = replace(program, 'separateTopics(mqemitter(), app.tenancy)', 'mqemitter()')
  const { subscribe, addNote } = await start(t, sharedTopics)
  const { heard } = await subscribe('globex')
  await addNote('acme', 'a')
  await until(() => heard.length > 0)
  t.equal(heard[0].body, 'a')
})
