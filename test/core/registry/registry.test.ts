import fc from 'fast-check'
import t from 'tap'
import { buildFolderPath, buildKeyPrefix, toSafeName } from '../../../lib/shared/names.js'
import { defaultSlug, exactId, parseSlug } from '../../../lib/core/registry/fields.js'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, whoami } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { testPostgres } from '../../helpers/postgres.js'

const server = await testPostgres(t)
const stores = {
  memory: async () => memoryStore(),
  postgres: async () => postgresStore({ url: await server.newDatabase() })
}

for (const [kind, newStore] of Object.entries(stores)) {
  async function setUp (t, options = {}) {
    const app = await buildApp(t, { store: await newStore(), ...options })
    app.get('/', whoami)
    return { app, tenants: app.tenancy.tenants }
  }

  t.test(`${kind}: a new tenant is a frozen record of public fields, found by each of its names`, async (t) => {
    const { tenants } = await setUp(t)
    const data = { plan: { seats: [1] }, since: new Date(0), skipped: undefined }
    const tenant = await tenants.create({
      slug: ' Acme ',
      domains: ['Shop.Example', 'shop.example.'],
      type: 'shop',
      data
    })
    data.plan.seats.push(2)
    t.match(tenant.id, /^[0-9a-f-]{36}$/)
    t.strictSame({ ...tenant, id: '', createdAt: '', updatedAt: '' }, {
      id: '',
      slug: 'acme',
      domains: ['shop.example'],
      status: 'active',
      type: 'shop',
      parentId: null,
      sharing: 'closed',
      data: { plan: { seats: [1] }, since: '1970-01-01T00:00:00.000Z' },
      createdAt: '',
      updatedAt: ''
    })
    t.throws(() => tenant.data.plan.seats.push(3), TypeError)
    t.strictSame(
      [
        await tenants.get(tenant.id),
        await tenants.findBySlug('ACME'),
        await tenants.findByDomain('https://SHOP.example/')
      ],
      [tenant, tenant, tenant]
    )
    t.strictSame(
      [
        await tenants.get('nope'),
        await tenants.get(undefined),
        await tenants.findBySlug('a\0'),
        await tenants.findByDomain('')
      ],
      [null, null, null, null]
    )
  })

  t.test(`${kind}: ids may be integers or any short text`, async (t) => {
    let serial = 41
    const { tenants } = await setUp(t, { generateId: async () => ++serial })
    hasFields(t, await tenants.create(), { id: '42', slug: '42' })
    t.equal((await tenants.get(42)).id, '42')
    for (const id of ['org_1', 'public', "x'; --", '../11', '*', 'ü'.repeat(128)]) {
      t.equal((await tenants.get((await tenants.create({ id })).id)).id, id)
    }
  })

  t.test(`${kind}: nobody can claim another's address, or a reserved one`, async (t) => {
    const { app, tenants } = await setUp(t, { reservedSlugs: ['Admin'] })
    await tenants.addDomain('B', 'shop.app.test')
    await tenants.addDomain('B', 'b.app.test')
    await t.rejects(tenants.addDomain('B', 'A.EXAMPLE'), code('CONFLICT'))
    await t.rejects(tenants.addDomain('B', 'a.app.test'), code('CONFLICT'))
    await t.rejects(tenants.addDomain('B', 'login.a.app.test'), code('CONFLICT'))
    await t.resolves(tenants.addDomain('A', 'login.a.app.test'))
    await t.rejects(tenants.update('A', { slug: 'Shop' }), code('CONFLICT'))
    await t.rejects(tenants.create({ slug: 'B' }), code('CONFLICT'))
    await t.rejects(tenants.create({ id: 'A', slug: 'other' }), code('CONFLICT'))
    for (const domain of ['app.test', 'WWW.app.test', 'admin.app.test']) {
      await t.rejects(tenants.addDomain('A', domain), code('INVALID'), domain)
    }
    for (const slug of ['www', 'admin']) await t.rejects(tenants.create({ slug }), code('INVALID'), slug)
    t.equal(await ask(app, 'shop.app.test'), 'B')
    t.equal(await tenants.findBySlug('shop'), null)

    const race = await Promise.allSettled([tenants.create({ slug: 'prize' }), tenants.addDomain('A', 'prize.app.test')])
    t.strictSame(race.map(({ reason }) => reason?.code).sort(), ['FST_TENANCY_CONFLICT', undefined])
  })

  t.test(`${kind}: a domain stored before its parent became central still blocks that slug`, async (t) => {
    const store = await newStore()
    await (await buildApp(t, { store })).tenancy.tenants.addDomain('A', 'shop.new.test')
    const later = await buildApp(t, { store, centralDomains: ['app.test', 'new.test'] }, { seed: false })
    await t.rejects(later.tenancy.tenants.update('B', { slug: 'shop' }), code('CONFLICT'))
  })

  t.test(`${kind}: bad input is refused and changes nothing`, async (t) => {
    const { tenants } = await setUp(t)
    const before = await tenants.list()
    const circular = {}
    circular.self = circular
    const bad = [
      { slug: '' },
      { slug: '-a' },
      { slug: 'a.b' },
      { slug: 'a_b' },
      { slug: 'a'.repeat(64) },
      { slug: 5 },
      { slug: null },
      { domains: 'x.example' },
      { domains: ['1.2.3.4'] },
      { domains: ['*.example'] },
      { domains: ['x.example/path'] },
      { domains: Array.from({ length: 101 }, (_, n) => `d${n}.example`) },
      { type: 5 },
      { status: 'active' },
      { slugg: 'x' },
      { data: [] },
      { data: { big: 'x'.repeat(70_000) } },
      { data: { wide: '€'.repeat(30_000) } },
      { data: { n: NaN } },
      { data: { n: 1n } },
      { data: { map: new Map() } },
      { data: { text: 'a\0' } },
      { data: { '\ud800': 1 } },
      { data: circular },
      { data: JSON.parse('{"__proto__":{}}') }
    ]
    for (const [index, fields] of bad.entries()) {
      hasFields(t, await t.rejects(tenants.create(fields), code('INVALID'), `create ${index}`), { statusCode: 400 })
      await t.rejects(tenants.update('A', fields), code('INVALID'), `update ${index}`)
    }
    for (const id of ['', ' ', 1.5, 2 ** 53, 'a\nb', 'x'.repeat(129), {}]) {
      await t.rejects(tenants.create({ id, slug: 'ok' }), code('INVALID'))
    }
    await t.rejects(tenants.create({ parentId: 'nobody' }), code('INVALID'))
    await t.rejects(tenants.suspend('nobody'), code('NOT_FOUND'))
    t.strictSame(await tenants.list(), before)
  })

  t.test(`${kind}: data merges key by key, and concurrent merges lose nothing`, async (t) => {
    const { tenants } = await setUp(t)
    await Promise.all(Array.from({ length: 30 }, (_, n) => tenants.update('A', { data: { [`k${n}`]: n } })))
    t.equal(Object.keys((await tenants.get('A')).data).length, 30)
    await tenants.update('B', { data: { keep: 1, drop: 2, nested: { x: 1 } } })
    t.strictSame((await tenants.update('B', { data: { drop: null, nested: { y: null } } })).data, {
      keep: 1,
      nested: { y: null }
    })
    await tenants.update('B', { data: { one: 'x'.repeat(40_000) } })
    await t.rejects(tenants.update('B', { data: { two: 'x'.repeat(40_000) } }), code('INVALID'))
  })

  t.test(`${kind}: slugs and domains change hands at once`, async (t) => {
    const { app, tenants } = await setUp(t)
    const answers = () => Promise.all(['a.app.test', 'z.app.test', 'a.example'].map((host) => ask(app, host)))
    t.strictSame(await answers(), ['A', '404 NOT_FOUND', 'A'])
    await tenants.update('A', { slug: 'z' })
    await tenants.removeDomain('A', 'A.example')
    await tenants.update('B', { slug: 'a', domains: ['first.example', 'a.example'] })
    t.strictSame(await answers(), ['B', 'A', 'B'])
  })

  t.test(`${kind}: each status is served as it should be, and each change has one event`, async (t) => {
    const { app, tenants } = await setUp(t)
    const heard = []
    for (const event of [
      'created',
      'updated',
      'suspended',
      'maintenanceStarted',
      'activated',
      'deleted',
      'restored',
      'purged',
      'resolveFailed'
    ]) {
      app.tenancy.on(event, () => { throw new Error('a listener that throws') })
      app.tenancy.on(event, async () => { throw new Error('a listener that rejects') })
      app.tenancy.on(event, ({ tenant, error }) => heard.push(`${event} ${tenant?.status ?? error.statusCode}`), {
        remote: true
      })
    }
    await tenants.create({ id: 'c' })
    await tenants.update('c', { type: 'x' })
    await tenants.update('c', { type: 'x' })
    await tenants.suspend('c')
    await tenants.suspend('c')
    t.equal(await ask(app, 'c.app.test'), '403 SUSPENDED')
    await t.rejects(tenants.startMaintenance('c'), code('CONFLICT'))
    await t.rejects(tenants.purge('c'), { ...code('CONFLICT'), message: /delete it first/ })
    await tenants.delete('c')
    t.equal(await ask(app, 'c.app.test'), '404 NOT_FOUND')
    await t.rejects(tenants.create({ slug: 'c' }), code('CONFLICT'))
    await t.rejects(tenants.activate('c'), code('CONFLICT'))
    await tenants.restore('c')
    await tenants.activate('c')
    t.equal(await ask(app, 'c.app.test'), 'c')
    await tenants.startMaintenance('c')
    await tenants.delete('c')
    await tenants.purge('c')
    await tenants.purge('c')
    t.strictSame(heard, [
      'created active',
      'updated active',
      'suspended suspended',
      'resolveFailed 403',
      'deleted deleted',
      'resolveFailed 404',
      'restored suspended',
      'activated active',
      'maintenanceStarted maintenance',
      'deleted deleted',
      'purged deleted'
    ])
    t.throws(() => app.tenancy.on('create', () => {}), code('BAD_OPTION'))
  })

  t.test(`${kind}: a purge frees the names and retires the id until it is released`, async (t) => {
    const { tenants } = await setUp(t)
    await tenants.delete('A')
    await tenants.purge('A')
    t.equal(await tenants.get('A'), null)
    t.strictSame((await tenants.list()).map(({ id }) => id), ['B'])
    await t.rejects(tenants.restore('A'), code('NOT_FOUND'))
    await t.rejects(tenants.provision('A'), code('NOT_FOUND'))
    await t.rejects(tenants.create({ id: 'A', slug: 'new' }), code('CONFLICT'))
    await t.resolves(tenants.create({ slug: 'a', domains: ['a.example'] }))
    await tenants.purge('A', { releaseId: true })
    await t.resolves(tenants.create({ id: 'A', slug: 'new' }))
  })

  t.test(`${kind}: maintenance shows its message, and its secret lets the operator in`, async (t) => {
    const store = await newStore()
    const app = await buildApp(t, { store })
    app.get('/', whoami)
    const get = (url, headers, host = 'a.app.test') => app.inject({ url, headers: { host, ...headers } })
    const tenant = await app.tenancy.tenants.startMaintenance('A', {
      message: 'Back at noon',
      retryAfter: 120,
      secret: 'open; sesame'
    })
    await app.tenancy.tenants.startMaintenance('B', { secret: 'other' })
    const refused = await get('/', { 'x-tenancy-bypass': 'wrong' })
    hasFields(t, [refused.statusCode, refused.headers['retry-after'], refused.json().message], [
      503, '120', 'Back at noon'
    ])
    t.equal((await get('/', { 'x-tenancy-bypass': 'open; sesame' })).body, 'A')
    t.equal((await get('/', { 'x-tenancy-bypass': 'open; sesame' }, 'b.app.test')).statusCode, 503)

    const entered = await get('/?tenancy-bypass=open%3B%20sesame')
    const cookie = entered.headers['set-cookie'].split(';')[0]
    hasFields(t, await get('/', { cookie }), { body: 'A', headers: { 'cache-control': 'private, no-store' } })
    t.notMatch(JSON.stringify(await store.find({ by: 'id', value: 'A' })), /sesame/)
    t.notMatch(JSON.stringify(tenant), /hash|noon/)
    await app.tenancy.tenants.startMaintenance('A')
    t.equal((await get('/', { cookie })).statusCode, 503, 'an old secret is void')
  })

  t.test(`${kind}: pages and all() give every tenant once`, async (t) => {
    const { tenants } = await setUp(t)
    for (const id of ['c', 'd', 'e', 'f']) await tenants.create({ id })
    await tenants.suspend('e')
    await tenants.delete('c')
    await tenants.purge('c')
    const ids = async (options) => (await tenants.list(options)).map(({ id }) => id)
    t.strictSame(
      [await ids({ limit: 2 }), await ids({ limit: 2, after: 'B' }), await ids({ limit: 2, after: 'e' })],
      [['A', 'B'], ['d', 'e'], ['f']]
    )
    t.strictSame(await ids({ status: 'suspended' }), ['e'])
    const all = []
    for await (const { id } of tenants.all({ status: 'active' })) all.push(id)
    t.strictSame(all, ['A', 'B', 'd', 'f'])
    await t.rejects(tenants.list({ limit: 1001 }), code('INVALID'))
    await t.rejects(tenants.list({ status: 'gone' }), code('INVALID'))
  })
}

t.test('a store with find alone serves, drops unknown fields, and refuses writes clearly', async (t) => {
  const rows = [{ id: 1, slug: 'One', passwordHash: 'x', data: { a: 1 } }, { id: 2, slug: 'two', status: 'archived' }]
  const find = ({ by, value }) =>
    rows.find((row) => (by === 'id' ? row.id === parseInt(value) : row.slug.toLowerCase() === value))
  const app = await buildApp(t, { store: { find } }, { seed: false })
  const { tenants } = app.tenancy
  app.get('/', whoami)
  t.equal(await ask(app, 'one.app.test'), '1')
  t.equal(await ask(app, 'two.app.test'), '503 STORE_UNAVAILABLE')
  t.strictSame(await tenants.get(1), {
    id: '1',
    slug: 'one',
    domains: [],
    status: 'active',
    type: null,
    parentId: null,
    sharing: 'closed',
    data: { a: 1 },
    createdAt: null,
    updatedAt: null
  })
  t.notOk(Object.isFrozen(rows[0].data), 'the store\'s own object is left alone')
  t.equal(await tenants.get('1x'), null, 'an answer about another id is not believed')
  for (const call of ['create', 'update', 'addDomain', 'suspend', 'delete']) {
    const rest = { update: [{}], addDomain: ['x.example'] }[call] ?? []
    await t.rejects(
      tenants[call](call === 'create' ? {} : 1, ...rest),
      { ...code('UNSUPPORTED'), message: /read-only/ },
      call
    )
  }
  await t.rejects(tenants.list(), { ...code('UNSUPPORTED'), message: /list/ })
})

t.test('any two ids give two names, and no name or prefix starts another', async (t) => {
  const id = fc
    .oneof(fc.string({ unit: 'binary', maxLength: 60 }), fc.string({ unit: fc.constantFrom(...'aA1-_*:/.') }))
    .filter((text) => exactId(text) !== null)
  t.doesNotThrow(() => fc.assert(fc.property(id, id, (one, other) => {
    const ids = [...new Set([one, other, one + other, one.toUpperCase(), toSafeName(one), 'central'])]
    const prefixes = [...ids, null].flatMap((each) => [
      buildKeyPrefix('n', 'cache', each),
      `${buildFolderPath('n', each)}/`
    ])
    parseSlug(defaultSlug(one))
    return (
      /^[a-z0-9][a-z0-9_-]{0,39}$/.test(toSafeName(one)) &&
      prefixes.every((a, i) => prefixes.every((b, j) => i === j || !a.startsWith(b)))
    )
  }), { seed: 7, numRuns: 500 }))
})

t.test('stored names keep their format', async (t) => {
  t.strictSame(['acme', 'Acme', 'con', '../ü'].map(toSafeName), [
    'acme',
    'acme--398z3pia9tb7ql5li8hs92ilq',
    'con--10somai9wf8f27iafdvrqg6yh',
    'id--6lpg0kn37g022iyjwatea57hy'
  ])
  t.equal(buildKeyPrefix('default', 'cache', '1'), 'tenancy:v1:default:cache:t:1:')
  t.equal(buildFolderPath('default', '1'), 'v1/default/tenants/1')
})
