import { ServerResponse } from 'node:http'
import Fastify from 'fastify'
import t from 'tap'
import tenancy, { byCookie } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'

const findSymbol = (app, name) => Object.getOwnPropertySymbols(app).find(({ description }) => description === name)

t.test('a Fastify whose private parts are not the known ones stops the boot', async (t) => {
  const changes = {
    'a request with no route context': (app) => { app[findSymbol(app, 'fastify.Request')] = class {} },
    'another shape of error handler': (app) => {
      app[findSymbol(app, 'fastify.404ContextKey')].errorHandler = () => {}
    },
    'hooks that are not in arrays': (app) => { app[findSymbol(app, 'fastify.404ContextKey')].preHandler = new Set() }
  }
  for (const [title, change] of Object.entries(changes)) {
    const app = Fastify()
    t.teardown(() => app.close())
    app.addHook('onReady', async () => change(app))
    await app.register(tenancy, { centralDomains: ['app.test'] })
    await t.rejects(app.ready(), { ...code('UNSUPPORTED'), message: /on Fastify 5\..*Upgrade/ }, title)
  }
})

t.test('the check of Fastify passes in a nested context with its own not-found and error handlers', async (t) => {
  const app = Fastify()
  t.teardown(() => app.close())
  app.setNotFoundHandler(async () => 'none at the root')
  app.register(async (outer) => outer.register(async (inner) => {
    await inner.register(tenancy, { centralDomains: ['app.test'] })
    await inner.tenancy.tenants.create({ id: 'a' })
    inner.setErrorHandler(async () => 'failed')
    inner.setNotFoundHandler(async () => 'none')
    inner.get('/who', whoami)
  }, { prefix: '/in' }))
  t.equal(await ask(app, 'a.app.test', '/in/who'), 'a')
})

t.test('a Node that hides which response a socket is writing stops the boot', async (t) => {
  t.capture(ServerResponse.prototype, 'assignSocket')
  t.capture(ServerResponse.prototype, 'detachSocket')
  await t.rejects(buildApp(t), { ...code('UNSUPPORTED'), message: /on Node v\d+/ })
})

t.test('a cookie is read as browsers send it, in an app that has no cookie plugin', async (t) => {
  const app = await buildApp(t, { identify: byCookie('tenant', { signed: false }) })
  app.get('/', whoami)
  for (const cookie of [
    'tenant=A',
    'x=1;tenant=A',
    ' tenant = A ; tenant=B',
    'tenant="A"',
    'tenant=%41',
    'x; tenant=A'
  ]) {
    t.equal(await ask(app, 'app.test', '/', { cookie }), 'A', cookie)
  }
  t.equal(await ask(app, 'app.test', '/', { cookie: 'tenant=%' }), '404 NOT_FOUND')
  t.equal(await ask(app, 'app.test', '/', { cookie: 'other_tenant=A; x=tenant=A' }), '400 NOT_IDENTIFIED')
})
