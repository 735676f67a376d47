// What app.close() waits for, and what it does not. shutdown-servers.test.ts has the same with real resources.
import { createHook } from 'node:async_hooks'
import { once } from 'node:events'
import net from 'node:net'
import { PassThrough } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import websocket from '@fastify/websocket'
import Fastify from 'fastify'
import t from 'tap'
import WebSocket from 'ws'
import { kKernel } from '../../lib/core/get-kernel.js'
import tenancy, { memoryStore } from '../../plugins/tenancy.js'
import { ask, buildApp, gate, listen, overHttp, until } from '../helpers/app.js'

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

const GET = 'GET / HTTP/1.1\r\nHost: a.app.test\r\n\r\n'
const PART_OF_POST =
  'POST / HTTP/1.1\r\nHost: a.app.test\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n{'

/** Sends a request, and disconnects once `reached` has resolved. */
async function sendAndLeave (app, reached, text = GET) {
  const socket = net.connect(await listen(app), '127.0.0.1').on('error', () => {})
  const [peer] = await once(app.server, 'connection')
  socket.write(text)
  await reached
  socket.destroy()
  await until(() => peer.destroyed)
}

/** Each starts work that calls `work`. `started` resolves when it has been called. */
const WORK = {
  run: ({ tenancy }, work) => { tenancy.run('A', work) },
  runWithoutTenant: ({ tenancy }, work) => { tenancy.runWithoutTenant(work) },
  runSerialized: ({ tenancy }, work) => { tenancy.runSerialized({ v: 1, tenantId: 'A' }, work) },
  'a bound callback': async ({ tenancy }, work) => { (await tenancy.run('A', () => tenancy.bind(work)))() },
  'a held scope': async ({ tenancy }, work) => { work().then(await tenancy.run('A', (scope) => scope.hold())) },
  "a resource's held scope": async ({ tenancy }, work) => {
    tenancy.addResource('thing', { open (tenant, scope) { work().then(scope.hold()) } })
    await tenancy.run('A', (scope) => scope.thing)
  },
  'an event listener': async ({ tenancy }, work) => {
    tenancy.on('suspended', work)
    await tenancy.tenants.suspend('A')
  },
  'an injected request': (app, work) => {
    app.get('/', work)
    ask(app, 'a.app.test')
  },
  'an async onResponse hook': async (app, work) => {
    app.get('/', { onResponse: work }, async () => '')
    await overHttp(await listen(app), 'a.app.test')
  },
  'an onResponse hook with a callback': async (app, work) => {
    app.get('/', { onResponse: [async () => {}, (request, reply, done) => { work().then(done) }] }, async () => '')
    await overHttp(await listen(app), 'a.app.test')
  },
  "a refused request's onResponse hook": async (app, work) => {
    app.get('/', { onResponse: work }, async () => '')
    await overHttp(await listen(app), 'nope.app.test')
  },
  'a handler that has awaited its reply': async (app, work) => {
    app.get('/', async (request, reply) => { await reply.send('early'); await work() })
    await overHttp(await listen(app), 'a.app.test')
  },
  'an async handler whose client has left': (app, work, started) => sendAndLeave(app.get('/', work), started),
  'a callback handler whose client has left': (app, work, started) =>
    sendAndLeave(app.get('/', (request, reply) => { work().then(() => reply.send()) }), started),
  'a handler that returns its reply, and whose client has left': (app, work, started) =>
    sendAndLeave(app.get('/', async (request, reply) => { work().then(() => reply.send()); return reply }), started),
  'a handler with no tenant whose client has left': (app, work, started) =>
    sendAndLeave(app.get('/', { config: { tenancy: false } }, work), started),
  'a handler that starts after its client has left': (app, work) => {
    const reached = gate()
    const preHandler = async (request, reply) => { reached.open(); await once(reply.raw, 'close') }
    return sendAndLeave(app.get('/', { preHandler }, work), reached.opened)
  },
  'a request whose client has left during the lookup': (app, work, started) =>
    sendAndLeave(app.get('/', { config: { tenancy: { identify: () => work().then(() => 'a') } } }, () => ''), started),
  'an onRequestAbort hook': (app, work) => {
    const reached = gate()
    app.get('/', { onRequestAbort: async (request) => await work() }, (request, reply) => {
      reply.raw.write('begun', reached.open)
    })
    return sendAndLeave(app, reached.opened)
  }
}

for (const [name, start] of Object.entries(WORK)) {
  t.test(`close() waits for ${name}, before any onClose hook`, async (t) => {
    const app = await buildApp(t)
    const [started, closing] = [gate(), gate()]
    const order = []
    app.addHook('preClose', async () => closing.open())
    app.addHook('onClose', async () => { order.push(app[kKernel].work.isIdle ? 'hook' : 'hook, after giving up') })
    await start(app, async () => {
      started.open()
      await closing.opened
      await sleep(30)
      order.push('work')
    }, started.opened)
    await started.opened
    await app.close()
    t.strictSame(order, ['work', 'hook'])
  })
}

t.test('close() waits for calls that follow one another, from the first lookup on', async (t) => {
  const memory = memoryStore()
  const slow = (call) => async (...args) => { await sleep(5); return await call(...args) }
  const store = { ...memory, find: slow(memory.find), list: slow(memory.list), update: slow(memory.update) }
  const app = await buildApp(t, { store })
  await app.ready()
  const script = (async () => {
    const types = []
    for await (const { id } of app.tenancy.tenants.all()) {
      await app.tenancy.tenants.update(id, { type: `${id}!` })
      types.push(await app.tenancy.run(id, ({ tenant }) => tenant.type))
    }
    return types
  })()
  await app.close()
  t.strictSame(await script, ['A!', 'B!'])
})

t.test('close() waits even if a preClose hook fails, and for work that an onClose hook starts', async (t) => {
  const app = Fastify()
  app.addHook('preClose', async () => { throw new Error('boom') })
  await app.register(tenancy, { centralDomains: ['app.test'] })
  const ended = []
  const start = (name) => { app.tenancy.runWithoutTenant(async () => { await sleep(30); ended.push(name) }) }
  app.addHook('onClose', async () => start('hook'))
  await app.ready()
  start('before')
  await t.rejects(app.close(), /boom/)
  t.strictSame(ended, ['before', 'hook'])
})

const openStream = (reached) => {
  const stream = new PassThrough()
  stream.write('begun')
  setTimeout(reached, 10)
  return stream
}

/** Requests that never end their response. Each calls `reached` when its client should leave. */
const ABANDONED = {
  'a returned stream': (reached) => ({ handler: async () => openStream(reached) }),
  'a sent stream': (reached) => ({ handler: (request, reply) => { reply.send(openStream(reached)) } }),
  'a returned reply with a stream': (reached) => ({
    handler: async (request, reply) => reply.send(openStream(reached))
  }),
  'a stream with no data yet': (reached) => ({
    handler: (request, reply) => { reply.send(new PassThrough()); setTimeout(reached, 10) }
  }),
  'a stream that is sent too late': (reached) => ({
    async handler (request, reply) {
      reached()
      await once(reply.raw, 'close')
      return reply.send(new PassThrough())
    }
  }),
  'an event stream': (reached) => ({ handler: (request, reply) => { reply.raw.write('data: 1\n\n', reached) } }),
  'a hijacked reply': (reached) => ({ handler: (request, reply) => { reply.hijack(); reached() } }),
  'an upload': (reached) => ({ method: 'POST', onRequest: async () => reached(), handler: async () => '' }),
  'an upload in a slow hook': (reached) => ({
    method: 'POST',
    onRequest: async (request, reply) => { reached(); await once(reply.raw, 'close'); await sleep(10) },
    handler: async () => ''
  })
}

for (const [name, build] of Object.entries(ABANDONED)) {
  t.test(`the app is idle once the client of ${name} has left`, async (t) => {
    const app = await buildApp(t)
    const reached = gate()
    const route = { method: 'GET', url: '/', ...build(() => reached.open()) }
    // The request is kept, so that garbage collection cannot be what ends it.
    const requests = []
    app.addHook('onRequest', async (request) => { requests.push(request) })
    await sendAndLeave(app.route(route), reached.opened, route.method === 'GET' ? GET : PART_OF_POST)
    await until(() => app[kKernel].work.isIdle, 2000)
    t.equal(requests.length, 1)
  })
}

t.test('a long poll that never replies to a client that has left ends when it is collected', async (t) => {
  const app = await buildApp(t)
  const reached = gate()
  await sendAndLeave(app.get('/', () => { reached.open() }), reached.opened)
  await t.resolves(until(() => { collectGarbage(); return app[kKernel].work.isIdle }))
})

t.test('requests of every outcome, and an open WebSocket, leave nothing to wait for', async (t) => {
  const app = await buildApp(t)
  await app.register(websocket)
  let isIdle
  app.addHook('onClose', async () => { isIdle = app[kKernel].work.isIdle })
  app.addHook('onResponse', (request) => { request.log.debug('this hook takes no callback') })
  app.get('/socket', { websocket: true }, () => {})
  app.get('/throws', { onError: (request, reply, _error, done) => done() }, async () => { throw new Error('boom') })
  app.get('/early', { preHandler: (request, reply, done) => { reply.send('early') } }, () => '')
  app.get('/early-async', { preHandler: async (request, reply) => reply.send('early') }, () => '')
  app.get('/reply', (request, reply) => reply.send('sent'))
  const port = await listen(app)
  for (const path of ['/throws', '/early', '/early-async', '/reply', '/none']) {
    for (const host of ['a.app.test', 'nope.app.test', 'app.test']) {
      await overHttp(port, host, path)
      await ask(app, host, path, {}, 'HEAD')
    }
  }
  await once(new WebSocket(`ws://127.0.0.1:${port}/socket`, { headers: { host: 'nope.app.test' } }), 'error')
  await once(new WebSocket(`ws://127.0.0.1:${port}/socket`, { headers: { host: 'a.app.test' } }), 'open')
  await app.close()
  t.equal(isIdle, true)
})

t.test('a request with a cached tenant creates no more promises than it does without the plugin', async (t) => {
  async function countPromises (app) {
    app.get('/sync', () => 'sync')
    app.get('/async', { preHandler: async () => {}, onResponse: async () => {} }, async () => 'async')
    const socket = net.connect(await listen(app), '127.0.0.1')
    const counts = []
    for (const path of ['/sync', '/async', '/sync', '/async']) {
      let count = 0
      const hook = createHook({ init (id, type) { if (type === 'PROMISE') count++ } })
      await new Promise((resolve) => {
        app.server.prependOnceListener('request', () => hook.enable())
        socket.once('data', () => { hook.disable(); resolve() }).write(GET.replace('/', path))
      })
      counts.push(count)
    }
    socket.destroy()
    return counts.slice(2)
  }
  const plain = Fastify()
  t.teardown(() => plain.close())
  const [withPlugin, without] = [await countPromises(await buildApp(t)), await countPromises(plain)]
  t.strictSame(withPlugin, without)
  t.equal(withPlugin[0], 0)
})
