import { mkdir, readFile, symlink, writeFile } from 'node:fs/promises'
import { Agent } from 'node:http'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { trace } from '@opentelemetry/api'
import t from 'tap'
import { folderWith } from '../../helpers/database.js'
import { gate, listen, overHttp } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { testPostgres } from '../../helpers/postgres.js'

const root = resolve(import.meta.dirname, '../../..')
const page = await readFile(join(root, 'docs/guide/monitoring.md'), 'utf8')

/** Runs the sample under that heading against the built package, with two tenants. `more` is code to run after it. */
async function recipe (t, heading: string, more: string) {
  const [, sample] = /^```js\n(.*?)^```/ms.exec(page.split(`\n## ${heading}\n`)[1])
  const folder = t.testdir()
  await mkdir(join(folder, 'node_modules'))
  await symlink(root, join(folder, 'node_modules/fastify-tenancy'), 'junction')
  await writeFile(join(folder, 'package.json'), '{}')
  await writeFile(join(folder, 'app.mjs'), `${sample}\nexport { app }\n${more}`)
  const exported = await import(pathToFileURL(join(folder, 'app.mjs')).href)
  t.teardown(() => exported.app.close())
  return exported
}

/** Each request of one tenant is held until one of the other's has arrived, and is resumed by it. */
function meetings () {
  const waiting = new Map()
  return async (turn) => {
    if (waiting.has(turn)) return waiting.get(turn).open()
    waiting.set(turn, gate())
    await waiting.get(turn).opened
  }
}

/** Over kept-alive sockets, which the two tenants swap. */
async function interleave (t, port, turns: number) {
  const agents = [0, 1].map(() => new Agent({ keepAlive: true, maxSockets: 1 }))
  t.teardown(() => agents.forEach((agent) => agent.destroy()))
  for (let turn = 0; turn < turns; turn++) {
    const responses = await Promise.all(
      ['acme', 'globex'].map((slug, index) =>
        overHttp(port, `${slug}.example.com`, `/${slug}/${turn}`, { agent: agents[(turn + index) % 2] })
      )
    )
    t.strictSame(responses.map(({ body }) => body), ['id-acme', 'id-globex'])
  }
  return agents[0]
}

async function addTenants ({ tenancy }) {
  for (const slug of ['acme', 'globex']) await tenancy.tenants.create({ id: `id-${slug}`, slug })
}

t.test('the readiness route answers on any host', async (t) => {
  const { app } = await recipe(t, 'Readiness', '')
  hasFields(t, await overHttp(await listen(app), '10.0.0.1', '/ready'), {
    statusCode: 200,
    body: '{"ready":true,"store":"up","servers":{}}'
  })
})

t.test('every span of a tenant\'s work names that tenant, and no other span names one', async (t) => {
  const { app, exporter } = await recipe(t, 'OpenTelemetry', 'export { exporter }')
  const tracer = trace.getTracer('test')
  const meet = meetings()
  await addTenants(app)
  app.get('/:slug/:turn', async (request) => {
    await meet(request.params.turn)
    tracer.startSpan('own').end()
    return app.tenancy.current.id
  })
  app.get('/', { config: { tenancy: 'central' } }, async () => 'home')
  const port = await listen(app)
  const agent = await interleave(t, port, 5)

  const spans = exporter.getFinishedSpans()
  const roots = spans.filter(({ name }) => name === 'request')
  t.equal(roots.length, 10)
  for (const root of roots) {
    const id = `id-${root.attributes['url.path'].split('/')[1]}`
    const named = spans.filter(
      (span) => span.spanContext().traceId === root.spanContext().traceId && 'tenant.id' in span.attributes
    )
    t.strictSame(
      named.map(({ name, attributes }) => `${name.split(' ')[0]} ${attributes['tenant.id']}`).sort(),
      ['handler', 'onRequest', 'own', 'request'].map((name) => `${name} ${id}`)
    )
  }

  exporter.reset()
  t.equal((await overHttp(port, 'example.com', '/', { agent })).body, 'home')
  t.equal((await overHttp(port, 'nobody.example.com', '/x/1', { agent })).statusCode, 404)
  t.equal(exporter.getFinishedSpans().filter(({ name }) => name === 'request').length, 2)
  await app.tenancy.run('id-acme', () => tracer.startSpan('job').end())
  t.strictSame(
    exporter
      .getFinishedSpans()
      .filter(({ attributes }) => 'tenant.id' in attributes)
      .map(({ name, attributes }) => [name, attributes['tenant.id']]),
    [['job', 'id-acme']]
  )
})

t.test('the metrics count what happened, and name a tenant only once it is watched', async (t) => {
  const { app, watched, tenantDatabase } = await recipe(
    t,
    'Prometheus',
    "export { watched }\nexport { default as tenantDatabase } from 'fastify-tenancy/database'"
  )
  const { path } = await folderWith(t, { '0000_a': 'create table a (id integer)' })
  await app.register(tenantDatabase, {
    url: (await testPostgres(t)).url,
    isolation: 'schema',
    migrations: path,
    maxConnections: 1
  })
  t.teardown(() => app.close())
  app.tenancy.addResource('mailer', { open: (tenant) => tenant.id })
  const meet = meetings()
  await addTenants(app)
  app.get('/:slug/:turn', async (request) => {
    await meet(request.params.turn)
    return request.tenancy.mailer
  })
  app.get('/', async () => 'page')
  const port = await listen(app)
  const scrape = async () => (await overHttp(port, 'metrics.internal', '/metrics')).body.split('\n')
  const before = app.tenancy.stats().lookups
  await interleave(t, port, 5)
  await overHttp(port, 'nobody.example.com')

  await scrape()
  const lines = await scrape()
  for (const line of [
    'tenancy_resolve_seconds_count{code="ok"} 10',
    'tenancy_resolve_seconds_count{code="FST_TENANCY_NOT_FOUND"} 1',
    'tenancy_provision_seconds_count{code="ok"} 2',
    'tenancy_migrate_seconds_count{code="ok"} 2',
    `tenancy_lookups_total{result="hits"} ${before.hits + 8}`,
    `tenancy_lookups_total{result="misses"} ${before.misses + 3}`,
    'tenancy_resources{resource="mailer",state="open"} 2',
    'tenancy_connections{server="default",state="inUse"} 0',
    'tenancy_connections{server="default",state="idle"} 1',
    'tenancy_connections{server="default",state="waiting"} 0'
  ]) t.ok(lines.includes(line), line)
  t.notMatch(lines.join('\n'), /tenant=|acme|globex|nobody/)

  watched.add('id-acme')
  for (const slug of ['acme', 'globex']) await overHttp(port, `${slug}.example.com`)
  t.strictSame((await scrape()).filter((line) => line.startsWith('tenancy_resolve_seconds_count{code="ok"')), [
    'tenancy_resolve_seconds_count{code="ok"} 11', 'tenancy_resolve_seconds_count{code="ok",tenant="id-acme"} 1'
  ])
})
