import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import t from 'tap'
import tenantContext, { useContext } from '../../../plugins/context.js'
import tenantQueue from '../../../plugins/queue.js'
import core from '../../../plugins/tenancy.js'
import { ask, buildApp, code, listen, overHttp, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { shown, world } from './setup.js'

async function contextApp (t, options = {}, change = () => {}) {
  const app = await buildApp(t, options)
  const made = world()
  change(made.contexts)
  await made.register(app)
  return { ...made, app, tenancy: app.tenancy, get: (url, headers?) => ask(app, 'a.app.test', url, headers) }
}
const show = async (request) => shown(request.tenancy)
const [MISSING, DENIED] = ['404 CONTEXT_NOT_FOUND', '403 CONTEXT_FORBIDDEN']

t.test('a route gets the contexts that it asks for, whole or not at all', async (t) => {
  const seen = []
  const { app, get, calls } = await contextApp(t, {
    onGuardFailure: (error, request) => { seen.push([error.context, shown(request.tenancy)]) }
  })
  const authenticate = async (request) => { request.user = request.headers.user }
  app.get('/plain', show)
  app.get('/', { preHandler: [authenticate, useContext({ project: 'accept', team: 'require' })] }, show)
  app.get(
    '/if',
    { preHandler: useContext({ team: 'accept', project: { requireIf: 'team' }, task: { acceptIf: 'project' } }) },
    show
  )
  t.equal(await get('/plain?team=red'), 'none')
  t.equal(await get('/?project=apollo&team=%20red&locale=en'), 'team 1, project 10')
  t.strictSame(calls, ['team red', 'project apollo'], 'in the order declared, and only those asked for')
  for (const [url, answer, headers] of [
    ['/?team=red', 'team 1'],
    ['/', MISSING],
    ['/?team=rde', MISSING],
    ['/?team=red&project=vostok', MISSING],
    ['/?team=red&project=typo', MISSING],
    ['/?team=red&project=', MISSING],
    ['/?team=red&project=apollo&project=gemini', MISSING],
    ['/?team=%00', MISSING],
    [`/?team=${'x'.repeat(1001)}`, MISSING],
    ['/?team=secret', DENIED],
    ['/?team=secret', 'team 3', { user: 'boss' }],
    ['/if', 'none'],
    ['/if?project=apollo&task=land', 'none'],
    ['/if?team=red', MISSING],
    ['/if?team=red&project=apollo', 'team 1, project 10'],
    ['/if?team=red&project=apollo&task=land', 'team 1, project 10, task 100'],
    ['/if?team=red&project=gemini&task=land', MISSING]
  ]) { t.equal(await get(url, headers), answer, url.slice(0, 60)) }
  t.strictSame(seen.slice(0, 3), [['team', 'none'], ['team', 'none'], ['project', 'none']])
  hasFields(t, (await app.inject({ url: '/?team=red&project=x', headers: { host: 'a.app.test' } })).json(), {
    message: 'There is no such project'
  })
})

t.test('a second useContext extends the first', async (t) => {
  const { app, get, calls } = await contextApp(t)
  app.register(async (teams) => {
    teams.addHook('preHandler', useContext({ team: 'require', project: 'accept' }))
    teams.get('/', show).get('/must', { preHandler: useContext({ project: 'require', locale: 'accept' }) }, show)
  }, { prefix: '/teams/:team' })
  app.get('/late', { preHandler: [useContext({ project: 'require' }), useContext({ team: 'require' })] }, show)
  t.equal(await get('/teams/red/must?project=apollo&locale=de'), 'team 1, project 10, locale de')
  t.strictSame(calls, ['team red', 'project apollo', 'locale de'])
  t.strictSame([await get('/teams/red'), await get('/teams/red/must')], ['team 1', MISSING])
  t.strictSame(
    [await get('/late?team=red&project=apollo'), await get('/late?team=blue&project=apollo')],
    ['team 1, project 10', MISSING],
    'an earlier context has the later ones resolved again'
  )
})

t.test('only true passes a check, and what a callback throws is no verdict', async (t) => {
  for (const [part, replacement, answer] of [
    ['check', () => 'yes', DENIED],
    ['check', () => {}, DENIED],
    [
      'check',
      () => {
        throw new Error('down')
      },
      '500'
    ],
    [
      'resolve',
      async () => {
        throw new Error('down')
      },
      '500'
    ],
    ['resolve', () => [], MISSING],
    ['id', () => undefined, '500 BAD_OPTION'],
    ['id', () => '', '500 BAD_OPTION'],
    ['key', () => false, MISSING]
  ]) {
    const { app, get } = await contextApp(t, {}, (contexts) => { contexts.team[part] = replacement })
    app.get('/', { preHandler: useContext({ team: 'accept' }) }, show)
    t.equal(await get('/?team=red'), answer, `${part} ${replacement}`)
  }
})

t.test('contexts work on central routes', async (t) => {
  const tenants = []
  const { app, tenancy } = await contextApp(t, {}, (contexts) => {
    contexts.team.check = (_team, { tenant }) => tenants.push(tenant) > 0
  })
  app.get(
    '/:team',
    { config: { tenancy: 'central' }, preHandler: useContext({ team: 'require' }) },
    async (request) => [
      shown(request.tenancy),
      await tenancy.withContext({ project: 'apollo' }, shown),
      await tenancy.run('A', shown),
      await tenancy.runSerialized(tenancy.serialize(), shown)
    ]
  )
  t.strictSame(JSON.parse(await ask(app, 'app.test', '/red')), ['team 1', 'team 1, project 10', 'none', 'team 1'])
  t.strictSame(tenants, [null, null])
  t.equal(await tenancy.withContext({ team: 'blue' }, shown), 'team 2', 'and in a script')
})

t.test('withContext holds for one callback', async (t) => {
  const { tenancy } = await contextApp(t)
  const { context, withContext, withoutContext } = tenancy
  await tenancy.run('A', (outer) =>
    outer.withContext({ team: 'red', project: 'apollo', task: 'land', locale: 'en' }, async (scope) => {
      const all = 'team 1, project 10, task 100, locale en'
      t.strictSame([shown(scope), shown(tenancy), shown({ context }), shown(outer)], [all, all, all, all])
      for (const [keys, expected] of [
        [{ project: 'gemini' }, 'team 1, project 11, locale en'],
        [{ team: 'blue' }, 'team 2, locale en'],
        [{ project: 'vostok', team: 'blue' }, 'team 2, project 20, locale en'],
        [{ project: null }, 'team 1, locale en'],
        [{ locale: null }, 'team 1, project 10, task 100'],
        [{ team: 'red' }, all],
        [{}, all]
      ]) { t.equal(await withContext(keys, shown), expected, JSON.stringify(keys)) }
      t.equal(await withoutContext(shown), 'none')
      await t.rejects(withContext({ team: 'blue' }, () => { throw new Error('boom') }), { message: /^boom$/ })
      await t.rejects(withContext({ project: 'vostok' }, t.fail), {
        ...code('CONTEXT_NOT_FOUND'), context: /^project$/
      })
      await t.rejects(withContext({ project: undefined }, t.fail), code('CONTEXT_NOT_FOUND'))
      await t.rejects(withContext({ team: 'secret' }, t.fail), code('CONTEXT_FORBIDDEN'))
      await t.rejects(withContext({ projcet: 'apollo' }, t.fail), { ...code('BAD_OPTION'), message: /"projcet"/ })
      await t.rejects(withContext(null, t.fail), code('INVALID'))
      t.equal(shown(tenancy), all)
      t.strictSame(
        [
          await tenancy.run('B', shown),
          await tenancy.runWithoutTenant(shown),
          await tenancy.run('B', () => tenancy.run('A', shown)),
          await tenancy.run('A', shown)
        ],
        ['none', 'none', 'none', all]
      )
      t.strictSame((await tenancy.each(shown)).map(({ value }) => value), ['none', 'none'])
      t.equal(await withContext({ team: 'blue' }, tenancy.bind(() => shown(tenancy))), all)
    })
  )
  t.equal(shown({ context }), 'none')
})

t.test('parallel branches and parallel requests never see each other\'s values', async (t) => {
  const { app, tenancy } = await contextApp(t)
  app.get('/', { preHandler: useContext({ team: 'require' }) }, async (request) => {
    const watch = async () => {
      const seen = new Set()
      for (let n = 0; n < 5; n++) seen.add(await sleep(n % 3).then(() => shown(tenancy))).add(shown(request.tenancy))
      return [...seen].join('|')
    }
    return await Promise.all([
      tenancy.withContext({ locale: 'en' }, watch),
      watch(),
      request.tenancy.withContext({ locale: 'de' }, watch),
      tenancy.withoutContext(watch)
    ])
  })
  const port = await listen(app)
  const teams = Array.from({ length: 40 }, (_, n) => n % 2 + 1)
  const answers = await Promise.all(
    teams.map(async (id) =>
      JSON.parse((await overHttp(port, 'a.app.test', `/?team=${id === 1 ? 'red' : 'blue'}`)).body)
    )
  )
  t.strictSame(answers, teams.map((id) => [`team ${id}, locale en`, `team ${id}`, `team ${id}, locale de`, 'none']))
})

t.test('an event tells of every change, and a listener can hear of one context', async (t) => {
  const { app, get, tenancy } = await contextApp(t)
  const [all, projects] = [[], []]
  tenancy.on('contextChanged', ({ name, previous, value, tenant, request }) =>
    all.push(`${name} ${previous?.id}>${value?.id} ${tenant.id} ${request.method}`)
  )
  const stop = tenancy.onContext('project', ({ value }) => projects.push(value?.id))
  app.get(
    '/',
    { preHandler: useContext({ team: 'require', project: 'accept' }) },
    async () => await tenancy.withContext({ team: 'blue' }, shown)
  )
  await get('/?team=red&project=apollo')
  await get('/?team=red&project=typo')
  t.strictSame(
    all,
    [
      'team undefined>1',
      'project undefined>10',
      'team 1>2',
      'project 10>undefined',
      'team 2>1',
      'project undefined>10'
    ].map((text) => `${text} A GET`)
  )
  stop()
  await get('/?team=red&project=apollo')
  t.strictSame(projects, [10, undefined, 10])
  t.throws(() => tenancy.onContext('typo', () => {}), code('BAD_OPTION'))
})

t.test('mistakes fail at boot', async (t) => {
  for (const change of [
    (all) => {
      delete all.team.id
    },
    (all) => {
      all.team.chek = () => true
    },
    (all) => {
      all['a b'] = all.team
    },
    (all) => {
      all.Team = all.team
    },
    (all) => {
      all.team.dependsOn = ['project']
    }
  ]) { await t.rejects(contextApp(t, {}, change), code('BAD_OPTION'), String(change)) }
  await t.rejects(async () => await (await buildApp(t)).register(tenantContext, { contexts: {} }), code('BAD_OPTION'))
  for (const rules of [
    {},
    { team: 'required' },
    { team: true },
    { team: { requireIf: 'a', acceptIf: 'b' } },
    'team'
  ]) {
    t.throws(() => useContext(rules), code('BAD_OPTION'))
  }

  for (const [declare, message] of [
    [(app) => app.get('/a', { preHandler: [useContext({ tema: 'require' })] }, show), /\/a names the context "tema"/],
    [
      (app) => app.get('/b', { onRequest: useContext({ team: { requireIf: 'project' } }) }, show),
      /Declare project first/
    ],
    [
      (app) =>
        app.register(async (group) => group.addHook('preHandler', useContext({ tema: 'accept' })).get('/c', show)),
      /\/c names the context "tema"/
    ]
  ]) {
    const app = await buildApp(t)
    declare(app)
    await world().register(app)
    await t.rejects(app.ready(), { ...code('BAD_OPTION'), message })
  }
  await t.rejects((await buildApp(t)).get('/', { preHandler: useContext({ team: 'accept' }) }, show).ready(), {
    message: /needs the context plugin/
  })

  const early = Fastify().addHook('onRequest', useContext({ team: 'require' }))
  t.teardown(() => early.close())
  await early.register(core, { centralDomains: ['app.test'] })
  await world().register(early)
  t.equal(
    await ask(early.get('/', { config: { tenancy: 'central' } }, show), 'app.test', '/?team=red'),
    '500 BAD_OPTION',
    'a hook that precedes the tenant'
  )
})

t.test('a resource that switches contexts is checked as its caller', async (t) => {
  const { app, get, tenancy } = await contextApp(t, {}, (contexts) => {
    contexts.team.check = (_team, { request }) => request === null
  })
  tenancy.addResource('repo', { open: (_tenant, scope) => (team) => scope.withContext({ team }, shown) })
  app
    .get('/', async (request) => await request.tenancy.repo('red'))
    .get('/far', async (request) => await tenancy.run('B', () => request.tenancy.repo('red')))
  t.strictSame(
    [await get('/'), await get('/far'), await tenancy.run('A', (scope) => scope.repo('red'))],
    [DENIED, DENIED, 'team 1']
  )
})

t.test('a job outlasts a change to how its context is serialized', async (t) => {
  const { tenancy, contexts } = await contextApp(t)
  const enqueue = () => tenancy.withContext({ team: 'red' }, tenancy.serialize)
  const jobs = [await enqueue()]
  contexts.team.serialize = () => 'red'
  jobs.push(await enqueue())
  contexts.team.serialize = (team) => team
  await t.rejects(enqueue(), { ...code('BAD_OPTION'), message: /no deserialize/ })
  Object.assign(contexts.team, { serialize: undefined, deserialize: (id) => ({ id }) })
  for (const job of [...jobs, await enqueue()]) t.equal(await tenancy.runSerialized(job, shown), 'team 1')
})

t.test('serialize() carries the contexts, and they are resolved and checked again', async (t) => {
  const requests = []
  const { tenancy, data } = await contextApp(t, {}, (contexts) => {
    contexts.project.check = (project, { request }) => requests.push(request) > 0 && project.isClosed !== true
    Object.assign(contexts.locale, {
      serialize: ({ id }) => ({ tag: id }),
      deserialize: ({ tag }) => ({ id: tag, isRestored: true })
    })
  })
  const job = JSON.parse(
    JSON.stringify(
      await tenancy.run('A', () =>
        tenancy.withContext({ team: 'red', project: 'apollo', locale: 'de' }, tenancy.serialize)
      )
    )
  )
  t.strictSame(
    { ...job, incarnation: 'x' },
    {
      v: 2,
      tenantId: 'A',
      incarnation: 'x',
      contexts: {
        team: { id: '1', key: 'red' },
        project: { id: '10', key: 'apollo' },
        locale: { id: 'de', data: { tag: 'de' } }
      }
    }
  )
  t.strictSame(
    await tenancy.runSerialized(job, (scope) => [shown(scope), scope.context.locale.isRestored, tenancy.serialize()]),
    ['team 1, project 10, locale de', true, job]
  )
  t.strictSame(requests, [null, null])
  t.equal((await tenancy.run('A', tenancy.serialize)).v, 1, 'with no context it is as it always was')
  t.equal(
    await tenancy.run('A', () =>
      tenancy.withContext({ team: 'red' }, () => tenancy.runSerialized({ v: 1, tenantId: 'A' }, shown))
    ),
    'none'
  )

  data.project.apollo.isClosed = true
  await t.rejects(tenancy.runSerialized(job, t.fail), { ...code('CONTEXT_FORBIDDEN'), context: /^project$/ })
  data.project.apollo = data.project.gemini
  await t.rejects(
    tenancy.runSerialized(job, t.fail),
    { ...code('CONTEXT_NOT_FOUND'), context: /^project$/ },
    'its key has gone to another'
  )
  for (const contexts of [{ site: { id: '1', data: '1' } }, { team: 'red' }, undefined]) {
    await t.rejects(tenancy.runSerialized({ ...job, contexts }, t.fail), code('INVALID'))
  }
  await t.rejects((await buildApp(t)).tenancy.runSerialized({ ...job, incarnation: undefined }, t.fail), {
    ...code('INVALID'),
    message: /no context plugin/
  })
})

t.test('a worker runs a job in its contexts, and fails it for good if one is gone', { skip: redisServer.skip }, async (t) => {
  const server = await testRedis(t)
  await t.test('on BullMQ', async (t) => {
    const { app, tenancy, data } = await contextApp(t)
    await app.register(tenantQueue, { connection: server.client() })
    const add = (queue) => queue('work').add('job', {}, { attempts: 5 })
    const jobs = await tenancy.run('A', async (scope) => [
      await scope.withContext({ team: 'red', project: 'apollo' }, () => add(scope.queue)),
      await scope.withContext({ team: 'red', project: 'gemini' }, () => add(scope.queue)),
      await add(scope.queue)
    ])
    await tenancy.withContext({ team: 'blue' }, () => add(tenancy.central.queue))
    await tenancy.run('A', () => tenancy.withContext({ team: 'red' }, () => add(tenancy.central.queue)))
    delete data.project.gemini
    const ran = []
    tenancy.work('work', async (_job, scope) => { ran.push(`${tenancy.current?.id}: ${shown(scope)}`) })
    await app.ready()
    await until(async () => ran.length === 4 && await jobs[1].getState() === 'failed')
    t.strictSame(ran.sort(), ['A: none', 'A: team 1, project 10', 'undefined: none', 'undefined: team 2'])
    hasFields(t, await tenancy.run('A', (scope) => scope.queue('work').getJob(jobs[1].id)), {
      attemptsMade: 1,
      failedReason: 'FST_TENANCY_CONTEXT_NOT_FOUND: There is no such project'
    })
  })
})
