import t from 'tap'
import { code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { redisApp } from './setup.js'

const { skip } = redisServer
const server = skip ? undefined : await testRedis(t)

for (const settings of [{}, { protocol: 2 }, { enableAutoPipelining: true }]) {
  const label = JSON.stringify(settings)

  t.test(`overlapping calls through one view made at boot reach each tenant's own keys, with ${label}`, { skip }, async (t) => {
    const { app, client } = await redisApp(t, server.client(settings))
    const { redis, central } = app.tenancy
    await central.redis.set('k0', 'central')
    const ids = Array.from({ length: 100 }, (_, at) => at % 2 ? 'A' : 'B')
    t.strictSame(await Promise.all(ids.map((id, at) => app.tenancy.run(id, async () => {
      await redis.set(`k${at >> 1}`, id)
      return await redis.get(`k${at >> 1}`)
    }))), ids)
    t.equal(await client.get('tenancy:v1:default:redis:central:k0'), 'central')
    await t.rejects(redis.get('k0'), code('NO_TENANT'))
  })

  t.test(`arguments and replies have ioredis's shapes, with ${label}`, { skip }, async (t) => {
    const { a, client } = await redisApp(t, server.client(settings))
    const binary = Buffer.from([255, 0])
    const list = ['x', 'y']
    await a.mset({ x: 1 })
    await a.mset(new Map([['y', '2']]))
    await a.mset([7, 'seven'], binary, binary)
    await a.hset('h', { f: 1, g: 2 })
    t.strictSame(await a.mget(list, 7), ['1', '2', 'seven'])
    t.strictSame(list, ['x', 'y'])
    t.strictSame(await a.getBuffer(binary), binary)
    t.strictSame(await a.callBuffer('GET', 'x'), Buffer.from('1'))
    t.strictSame(await a.hgetall('h'), { f: '1', g: '2' })
    t.strictSame(await a.call('HGETALL', 'h'), await client.call('HGETALL', `${a.prefix}h`))
    t.strictSame(await new Promise((resolve) => a.get('x', (...args) => resolve(args))), [null, '1'])
    hasFields(t, await new Promise((resolve) => a.flushdb(resolve)), code('UNSAFE_COMMAND'))
    await a.rpush('l', 'b', 'a')
    await a.zadd('z', 1, 'm')
    await a.xadd('s', '1-1', 'f', 'v')
    t.equal(await a.sort('l', 'ALPHA', Buffer.from('store'), 'sorted'), 2)
    t.strictSame(await a.lmpop(2, ['none', 'sorted'], 'LEFT'), ['sorted', ['a']])
    t.equal(await a.lmpop(1, 'none', 'LEFT'), null)
    t.strictSame((await a.zmpopBuffer(1, 'z', 'MIN'))[0], Buffer.from('z'))
    const stream = [['s', [['1-1', ['f', 'v']]]]]
    t.strictSame(await a.xread('STREAMS', 's', 0), stream)
    t.strictSame(await a.call('XREAD', 'STREAMS', 's', 0), stream)
    t.equal(await a.xread('STREAMS', 's', '$'), null)
    for (const kind of ['pipeline', 'multi']) {
      const results = await a[kind]([['get', 'x']])
        .keys('y')
        .xread('STREAMS', 's', 0)
        .hgetall('h')
        .lmpop(1, 'x', 'LEFT')
        .exec()
      t.strictSame(results.slice(0, 4), [[null, '1'], [null, ['y']], [null, stream], [null, { f: '1', g: '2' }]])
      t.match(results[4][0].message, /WRONGTYPE/)
    }
    t.strictSame((await client.keys('*')).filter((key) => !key.startsWith(a.prefix)), [])
  })
}

t.test('stream names are stripped when the client maps replies to objects', { skip }, async (t) => {
  const { a } = await redisApp(t, server.client({ replyMapping: 'resp3' }))
  await a.xadd('s', '1-1', 'f', 'v')
  t.strictSame(Object.keys(await a.xread('STREAMS', 's', 0)), ['s'])
})

t.test('listing sees only the tenant\'s keys, whatever the pattern', { skip }, async (t) => {
  const { app, a, b, client } = await redisApp(t, server.client())
  await Promise.all([a.mset('a1', 1, 'a2', 1), b.set('b1', 1), client.set('raw', 1), b.sadd('set', 'm')])
  t.strictSame((await a.keys('*')).sort(), ['a1', 'a2'])
  t.strictSame(await a.keys(`${b.prefix}*`), [])
  t.strictSame((await a.scan(0, 'COUNT', 100))[1].sort(), ['a1', 'a2'])
  t.strictSame(await a.scan(0, 'MATCH', 'a*', 'match', '*1', 'COUNT', 100), ['0', ['a1']])
  t.strictSame((await a.scanStream({ count: 1 }).toArray()).flat().sort(), ['a1', 'a2'])
  t.strictSame((await b.scanBufferStream({ type: 'set' }).toArray()).flat(), [Buffer.from('set')])
  t.strictSame(await b.sscanStream('set').toArray(), [['m']])
  const stream = await app.tenancy.run('A', () => app.tenancy.redis.scanStream())
  await t.rejects(app.tenancy.run('B', () => stream.toArray()), code('WRONG_SCOPE'))
})

t.test('what cannot be confined is refused, by any way in', { skip }, async (t) => {
  const { a, b, client } = await redisApp(t, server.client())
  await b.set('k', 'kept')
  const refused =
    'flushdb|flushall|select 1|config GET save|watch k|randomkey|dbsize|move k 1|migrate|copy k j DB 1|sort k BY ' +
    'w*|sort k GET w*|sort k store\0 j|' +
    ('blpop k 1|xread BLOCK 1 STREAMS k 0|xreadgroup GROUP g c block 1 STREAMS k >|eval s 0|script LOAD s|memory ' +
      'STATS|pubsub CHANNELS|quit|discard')
  for (const [name, ...args] of refused.split('|').map((line) => line.split(' '))) {
    await t.rejects(a[name](...args), code('UNSAFE_COMMAND'), name)
    await t.rejects(a.call(name.toUpperCase(), args), code('UNSAFE_COMMAND'))
    t.throws(() => a.pipeline([[name, ...args]]), code('UNSAFE_COMMAND'))
  }
  for (const name of ['constructor', 'multi', 'subscribe', 'json.get']) {
    await t.rejects(a.callBuffer(name, 'k'), code('UNSAFE_COMMAND'))
  }
  for (const work of [() => a.multi({ pipeline: false }), () => a.duplicate(), () => a.pipeline().multi()]) {
    t.throws(work, code('UNSAFE_COMMAND'))
  }
  await t.rejects(a.mset(Buffer.from('ab')), code('INVALID'))
  await t.rejects(a.zunion('1x', 'k'), code('INVALID'))
  const chain = a.multi().set('k', 1)
  t.throws(() => chain.flushdb())
  await t.rejects(chain.exec(), code('UNSAFE_COMMAND'))
  t.strictSame(await client.keys('*'), [`${b.prefix}k`])
})

t.test('allowed scripts get their declared keys prefixed', { skip }, async (t) => {
  const { a } = await redisApp(t, server.client(), { allowScripts: true })
  const sha = await a.script('LOAD', 'return {KEYS[1], ARGV[1]}')
  t.strictSame(await a.evalsha(sha, 1, 'k', 'v'), [`${a.prefix}k`, 'v'])
  await t.rejects(a.script('FLUSH'), code('UNSAFE_COMMAND'))
})

t.test('a chain belongs to one tenant, and is sent once', { skip }, async (t) => {
  const { app, a } = await redisApp(t, server.client())
  const { redis, run } = app.tenancy
  const early = redis.pipeline()
  const heard = []
  for (const chain of [await run('A', () => redis.multi()), early]) {
    await run('A', () => chain.incr('n', (_error, value) => heard.push(value)))
    await t.rejects(run('B', () => chain.incr('n')), code('WRONG_SCOPE'))
    await t.rejects(run('B', () => chain.exec()), code('WRONG_SCOPE'))
    await run('A', () => Promise.all([chain.exec(), chain.exec()]))
  }
  t.strictSame(heard, [1, 2])
  t.equal(await a.get('n'), '2')
})

t.test('a named connection has its own keys, and follows the tenant only if taken at boot', { skip }, async (t) => {
  const other = server.client()
  const { app, a } = await redisApp(t, server.client(), { connections: { other } })
  const { redis, run } = app.tenancy
  const atBoot = redis.connection('other')
  await run('A', () => atBoot.set('k', 1))
  t.strictSame(
    [await a.get('k'), await a.connection('other').get('k'), await run('B', () => atBoot.get('k'))],
    [null, '1', null]
  )
  const ofA = await run('A', () => redis.connection('other'))
  await t.rejects(run('B', () => ofA.get('k')), code('WRONG_SCOPE'))
  t.throws(() => ofA.on('message', () => {}), code('NO_TENANT'))
  t.throws(() => a.connection('nope'), code('BAD_OPTION'))
})

t.test('wrong options fail at boot', { skip }, async (t) => {
  const client = server.client()
  for (const options of [
    { client: 'url' },
    { client: server.client({ keyPrefix: 'p' }) },
    { connections: { x: {} } },
    { connections: 'url' },
    { timeout: 0 },
    { allowScripts: 1 },
    { typo: 1 }
  ]) {
    await t.rejects(redisApp(t, client, options), code('BAD_OPTION'))
  }
})
