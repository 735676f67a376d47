// Runs docs/guide/batching.md on a real socket, with two tenants that hold different rows under the same keys.
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { sql } from 'drizzle-orm'
import t from 'tap'
import { listen, overHttp, summary } from '../../helpers/app.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { createProject, findPrograms, read } from './manual.js'

const server = await testPostgres(t)
const [{ code, files }, ...others] = findPrograms(await read('docs/guide/batching.md'))
const SLUGS = ['acme', 'globex']
const IDS = [1, 2, 3, 4, 5, 6]

/** Holds requests until one has come for each tenant and id, so that all their handlers run in the same tick. */
const BARRIER = `
  const waiting = []
  app.addHook('preHandler', (request, reply, done) => {
    if (request.headers['x-together'] === undefined) return done()
    if (waiting.push(done) === ${SLUGS.length * IDS.length}) for (const resume of waiting.splice(0)) resume()
  })
  app.get('/service/:id', async ({ params }) => app.tenancy.authors.load(Number(params.id)))
  export { app }
  export { testKit } from 'fastify-tenancy/testing'`

async function start (t, program = code) {
  const url = process.env.DATABASE_URL = await server.newDatabase()
  const folder = await createProject(t, {
    ...files,
    'migrations/0000_init.sql': 'create table authors (id int primary key, name text); create table visits (page text)',
    'app.mjs': program.replace("'./migrations'", "import.meta.dirname + '/migrations'") + BARRIER
  })
  const { app, testKit } = await import(pathToFileURL(join(folder, 'app.mjs')).href)
  t.teardown(() => app.close())
  const schemas = {}
  for (const slug of SLUGS) {
    await app.tenancy.tenants.create({ id: slug })
    schemas[slug] = (await app.tenancy.placement(slug)).schema
    await query(url, `insert into "${schemas[slug]}".authors select id, '${slug}' || id from generate_series(1, 6) id`)
  }
  const port = await listen(app)
  const ask = async (slug, method, path) =>
    summary(await overHttp(port, `${slug}.example.com`, path, { method, headers: { 'x-together': '1' } }))
  return {
    app,
    testKit,
    /** Sends a request for each tenant and id at once. */
    askAll: (method, toPath) =>
      Promise.all(SLUGS.flatMap((slug) => IDS.map((id) => ask(slug, method, toPath(slug, id))))),
    readAll: async (column, table) => (await Promise.all(SLUGS.map((slug) =>
      query(url, `select ${column} from "${schemas[slug]}".${table} order by 1`)))).flat().map((row) => row[column])
  }
}

const expected = (suffix = '') => SLUGS.flatMap((slug) => IDS.map((id) => `${slug}${id}${suffix}`))
const toNames = (bodies) => bodies.map((body) => JSON.parse(body).name)

function replace (text, from, to) {
  if (!text.includes(from)) throw new Error(`The page has no "${from}"`)
  return text.replace(from, to)
}

t.test('the page has one program', async (t) => {
  t.strictSame(others, [])
})

t.test('the loader, the queue and the buffer keep tenants apart', async (t) => {
  const { app, testKit, askAll, readAll } = await start(t)
  t.strictSame(toNames(await askAll('GET', (slug, id) => `/authors/${id}`)), expected())
  t.strictSame(toNames(await askAll('GET', (slug, id) => `/service/${id}`)), expected())

  await askAll('PUT', (slug, id) => `/authors/${id}/name/${slug}${id}new`)
  t.strictSame(await readAll('name', 'authors'), expected('new'))
  t.strictSame(toNames(await askAll('GET', (slug, id) => `/authors/${id}`)), expected('new'), 'no cache is stale')

  await askAll('POST', (slug, id) => `/visits/${slug}${id}`)
  await app.tenancy.run('acme', (scope) => scope.visitLog.flush())

  const { shown } = await (await testKit(app)).checkLeaks({
    tenants: SLUGS,
    async plant ({ scope, marker }) {
      await scope.db.execute(sql`update authors set name = ${marker} where id = 1`)
      return { params: { id: 1 } }
    }
  })
  t.strictSame(shown, ['GET /authors/:id', 'GET /service/:id'])

  await app.close()
  t.strictSame(await readAll('page', 'visits'), expected(), 'closing writes what was still waiting')
})

t.test('the same requests mix tenants up with one loader for all, and a queue without bind', async (t) => {
  const oneLoader = replace(code, 'const scope = resourceOwner.scope()', 'const scope = app.tenancy')
  const { askAll, readAll } = await start(t, replace(oneLoader, 'app.tenancy.bind(task)', 'task'))
  t.strictNotSame(toNames(await askAll('GET', (slug, id) => `/authors/${id}`)), expected())
  await askAll('PUT', (slug, id) => `/authors/${id}/name/${slug}${id}new`)
  t.strictNotSame(await readAll('name', 'authors'), expected('new'))
})
