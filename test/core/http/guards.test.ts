import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { requireSameTenant, requireType, tenantGuard } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'

t.test('only true admits, in whichever phase the guard stands', async (t) => {
  const app = await buildApp(t)
  const verdicts = { true: true, false: false, truthy: 'yes', one: 1, nothing: undefined }
  for (const phase of ['onRequest', 'preValidation', 'preHandler']) {
    app.get(`/${phase}`, { [phase]: tenantGuard(async (tenant, request) => verdicts[request.query.v]) }, whoami)
  }
  app.get('/throws', { preHandler: tenantGuard(() => { throw new Error('boom') }) }, whoami)
  app.get('/none', { config: { tenancy: 'universal' }, preHandler: tenantGuard(() => true) }, whoami)
  for (const phase of ['onRequest', 'preValidation', 'preHandler']) {
    for (const v of Object.keys(verdicts)) {
      t.equal(await ask(app, 'a.app.test', `/${phase}?v=${v}`), v === 'true' ? 'A' : '403 FORBIDDEN')
    }
  }
  t.equal(await ask(app, 'a.app.test', '/throws'), '500')
  t.equal(await ask(app, 'app.test', '/none'), '403 FORBIDDEN')
})

t.test('requireType admits the named types alone', async (t) => {
  const app = await buildApp(t)
  await app.tenancy.tenants.update('A', { type: 'agency' })
  app.get('/', { preHandler: requireType('shop', 'agency') }, whoami)
  t.equal(await ask(app, 'a.app.test'), 'A')
  t.equal(await ask(app, 'b.app.test'), '403 FORBIDDEN')
  t.throws(() => requireType(), code('BAD_OPTION'))
  t.throws(() => requireType(undefined), code('BAD_OPTION'))
  t.throws(() => tenantGuard(true), code('BAD_OPTION'))
})

t.test('a credential of one tenant is refused by another', async (t) => {
  const app = await buildApp(t)
  await app.tenancy.tenants.create({ id: 7 })
  app.get(
    '/',
    { preHandler: requireSameTenant((request) => JSON.parse(request.headers.authorization ?? '{}').tid) },
    whoami
  )
  const as = (tid) => ({ authorization: JSON.stringify({ user: 1, tid }) })
  t.equal(await ask(app, 'a.app.test', '/', as('A')), 'A')
  t.equal(await ask(app, '7.app.test', '/', as(7)), '7')
  t.equal(await ask(app, 'b.app.test', '/', as('A')), '403 MISMATCH')
  t.equal(await ask(app, 'a.app.test', '/', as('a')), '403 MISMATCH')
  for (const tid of [undefined, null, '', ['A'], ' A']) {
    t.equal(await ask(app, 'a.app.test', '/', as(tid)), '403 FORBIDDEN')
  }
})

const hooks = {
  'sends and returns the reply': [async (_error, request, reply) => reply.redirect('/login'), '302'],
  'sends and returns nothing': [(_error, request, reply) => { reply.code(402).send('pay') }, '402'],
  'sends after a wait': [async (_error, request, reply) => { await sleep(5); reply.code(402).send('pay') }, '402'],
  throws: [() => { throw new Error('boom') }, '500'],
  'sends nothing': [async () => 'ignored', undefined]
}

for (const [name, [hook, answer]] of Object.entries(hooks)) {
  t.test(`the handler never runs after a failure hook that ${name}, even with a slow onSend`, async (t) => {
    const app = await buildApp(t, { onGuardFailure: hook, onResolveFailure: hook })
    let sends = 0
    app.addHook('onSend', async () => { sends++; await sleep(10) })
    app.get('/', { preHandler: tenantGuard(() => false) }, async () => t.fail('the handler ran'))
    t.equal(await ask(app, 'a.app.test'), answer ?? '403 FORBIDDEN')
    t.equal(await ask(app, 'nope.app.test'), answer ?? '404 NOT_FOUND')
    await sleep(20)
    t.equal(sends, 2)
  })
}
