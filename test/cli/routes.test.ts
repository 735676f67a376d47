import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { project } from './project.js'

t.test('routes lists what a tenant is served, with no template engine installed', async (t) => {
  const { cli, json } = await project(t, {
    'app.js': `
      import tenancy from 'fastify-tenancy'
      import tenantViews from 'fastify-tenancy/views'
      const ok = async () => 'ok'
      export default async function (app) {
        app.get('/early', ok)
        await app.register(tenancy, { centralDomains: ['example.com'] })
        await app.register(tenantViews)
        for (const [id, parentId] of [['acme'], ['north', 'acme'], ['bolt']]) await app.tenancy.tenants.create({ id, parentId })
        app.get('/', ok).get('/', { config: { tenancy: 'central' } }, ok).get('/health', { config: { tenancy: false } }, ok).get('/p/:id', ok)
        app.siteRoutes(async (site) => site.get('/', ok).get('/p/:name', ok).post('/quote', { config: { tenancy: { name: 'quote' } } }, ok), { site: 'acme' })
        app.siteRoutes(async (site) => site.get('/', ok), { site: 'north' })
      }`
  })
  const served = async (...args) =>
    (await json('routes', ...args)).value.routes.map(({ method, url, site }) => `${method} ${url} ${site}`)
  t.strictSame(await served('--tenant', 'NORTH'), [
    'GET / north',
    'GET /early null',
    'GET /health null',
    'GET /p/:name acme',
    'POST /quote acme'
  ])
  t.strictSame(await served('--tenant', 'bolt'), [
    'GET / null', 'GET /early null', 'GET /health null', 'GET /p/:id null'
  ])
  t.equal((await served()).length, 9)
  hasFields(t, await cli('routes', '--tenant', 'acme'), {
    code: 0,
    stdout: /^Sites: acme\n\nMETHOD .*\n(?:.*\n)*POST +\/quote +tenant +acme +quote\n$/
  })
  hasFields(t, await cli('routes', '--tenant', 'nobody'), { stderr: /No tenant has the slug or id "nobody"/ })
})

t.test('routes shows which routes serve a tenant that is suspended or in maintenance', async (t) => {
  const { cli, json } = await project(t, {
    'app.js': `
      import tenancy from 'fastify-tenancy'
      export default async function (app) {
        await app.register(tenancy, { centralDomains: ['example.com'] })
        app.get('/', async () => 'ok')
        app.get('/billing', { config: { tenancy: { allowStatuses: ['suspended', 'maintenance'] } } }, async () => 'ok')
      }`
  })
  const common = { method: 'GET', mode: 'tenant', site: null, name: null }
  t.strictSame((await json('routes')).value.routes, [
    { ...common, url: '/' },
    { ...common, url: '/billing', allowStatuses: ['suspended', 'maintenance'] }
  ])
  hasFields(t, await cli('routes'), { stdout: /\/ +tenant +- +-\nGET +\/billing +tenant \+suspended \+maintenance +-/ })
})
