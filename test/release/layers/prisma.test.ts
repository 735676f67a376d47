// What is particular to Prisma. The suite that all query layers share is in isolation.test.ts.
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { ask, code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { testPostgres } from '../../helpers/postgres.js'
import { loadLayer } from './layers.js'

const server = await testPostgres(t)
const { project, start, folders } = await loadLayer(t, 'Prisma')
await project.write({
  'parts.js': `
    export { default as Fastify } from 'fastify'
    export { PrismaPg } from '@prisma/adapter-pg'
    export { default as core } from 'fastify-tenancy'
    export { default as tenantAccounts, requireMember } from 'fastify-tenancy/accounts'
    export { default as tenantPostgres } from 'fastify-tenancy/postgres'
    export { default as tenantPrisma } from 'fastify-tenancy/prisma'
    export { Prisma, PrismaClient } from './generated/client.js'`
})
const {
  Fastify, PrismaPg, core, tenantAccounts, requireMember, tenantPostgres, tenantPrisma, Prisma, PrismaClient
} = await project.load('parts.js')
const ONE = { where: { id: 1 } }
const bodyOf = async (query) => (await query)?.body
const listIds = async (prisma) => (await prisma.note.findMany({ orderBy: { id: 'asc' } })).map(({ id }) => id)

async function appWith (t, options, isolation = 'row') {
  const app = Fastify()
  t.teardown(() => app.close())
  await app.register(core, { centralDomains: ['app.test'] })
  await app.register(tenantPostgres, { url: await server.newDatabase(), ...folders, isolation })
  await app.register(tenantPrisma, options)
  for (const id of ['A', 'B']) {
    await app.tenancy.tenants.create({ id })
    await app.tenancy.run(id, ({ pg }) => pg.query('insert into notes (id, body) values (1, $1)', [id]))
  }
  return app.tenancy
}

const { tenancy } = await start(t, await server.newDatabase(), { isolation: 'schema' })
const [a, b] = await Promise.all(['A', 'B'].map((id) => tenancy.run(id, (scope) => scope.prisma)))

t.test('nested writes, relations, enum lists and raw queries work', async (t) => {
  for (const prisma of [a, b]) {
    await prisma.note.create({ data: { id: 2, comments: { create: [{ id: 1, moods: prisma === a ? ['sad'] : [] }] } } })
  }
  const comments = await Promise.all([a, b].map((prisma) => prisma.note.findUnique({ where: { id: 2 } }).comments()))
  t.strictSame(comments.map(([{ moods }]) => moods), [['sad'], []])
  t.equal(await a.note.count({ where: { comments: { some: { moods: { has: 'sad' } } } } }), 1)
  t.equal(await a.note.count({ where: { id: { equals: a.note.fields.id } } }), 2)
  t.strictSame(await b.$queryRaw`select body, mood from notes where id = ${1}`, [{ body: 'B', mood: 'glad' }])
  for (const prisma of [a, b]) t.equal(await prisma.$executeRaw`delete from notes where id = ${2}`, 1)

  const error = await a.note.create({ data: { id: 1 } }).catch((error) => error)
  t.ok(error instanceof Prisma.PrismaClientKnownRequestError)
  hasFields(t, error, { code: 'P2002' })
})

t.test('a batch transaction is atomic, and belongs to one tenant', async (t) => {
  const create = (prisma, id) => prisma.note.create({ data: { id } })
  const [[, ofA], [ofB]] = await Promise.all([
    a.$transaction([create(a, 2), a.note.findUnique(ONE)], { isolationLevel: 'RepeatableRead' }),
    tenancy.run('B', (scope) => tenancy.prisma.$transaction([scope.prisma.note.findUnique(ONE), create(b, 3)]))
  ])
  t.strictSame([ofA.body, ofB.body], ['A', 'B'])
  await t.rejects(a.$transaction([create(a, 4), create(a, 1)]), { code: 'P2002' })
  for (const other of [b, tenancy.central.prisma]) {
    await t.rejects(a.$transaction([create(a, 5), create(other, 5)]), code('WRONG_SCOPE'))
  }
  t.strictSame([await listIds(a), await listIds(b)], [[1, 2], [1, 3]])
})

t.test('a query keeps the tenant that it was made for, and callbacks keep theirs', async (t) => {
  const [query] = await tenancy.run('A', () => [tenancy.prisma.note.findUnique(ONE)])
  await t.rejects(tenancy.run('B', () => query), code('WRONG_SCOPE'))
  await tenancy.run('B', async () => {
    t.strictSame(await a.note.findUnique(ONE).then(({ body }) => [body, tenancy.tenant.id]), ['A', 'B'])
    const seen = await a.$transaction(async (tx) => [await bodyOf(tx.note.findUnique(ONE)), tenancy.tenant.id])
    t.strictSame(seen, ['A', 'B'])
  })
  await t.rejects(async () => await tenancy.prisma.note.findUnique(ONE).comments(), code('NO_TENANT'))
})

t.test('a transaction that times out is rolled back', async (t) => {
  await t.rejects(a.$transaction(async (tx) => {
    await tx.note.create({ data: { id: 9 } })
    await tx.$executeRaw`select pg_sleep(0.3)`
    await tx.note.count()
  }, { timeout: 100 }), { code: 'P2028' })
  t.equal(await a.note.count({ where: { id: 9 } }), 0)
})

t.test('no tenant can change the client for the others', async (t) => {
  await a.$disconnect()
  t.ok(Object.keys(a).includes('note'))
  t.throws(() => a.$on('query', () => {}), code('UNSUPPORTED'))
  t.throws(() => { a.note.findMany = () => [] }, code('UNSUPPORTED'))
  t.equal(await bodyOf(b.note.findUnique(ONE)), 'B')
})

t.test("one client serves all tenants, and merges only one scope's calls", async (t) => {
  const made = []
  const statements = []
  const tenancy = await appWith(t, {
    client (adapter) {
      const client = new PrismaClient({ adapter, log: [{ level: 'query', emit: 'event' }] })
      made.push(client)
      client.$on('query', ({ query }) => statements.push(query))
      return client
    }
  })
  for (const use of [(scope) => scope.prisma, () => made.at(-1)]) {
    statements.length = 0
    const bodies = await Promise.all(['A', 'B'].map((id) => tenancy.run(id, (scope) =>
      Promise.all([1, 2, 1].map((id) => bodyOf(use(scope).note.findUnique({ where: { id } })))))))
    t.strictSame([bodies, statements.length], [[['A', undefined, 'A'], ['B', undefined, 'B']], 2])
  }
  t.equal(await tenancy.run('A', () => tenancy.central.prisma.note.count()), 2)
  t.equal(made.length, 2)
})

t.test("extensions run as the view's tenant, even through the client that they close over", async (t) => {
  const tenancy = await appWith(t, {
    client (adapter) {
      const base = new PrismaClient({ adapter })
      return base.$extends({
        model: {
          note: {
            first: async () => await bodyOf(base.note.findUnique(ONE)),
            paginate: () => ({ withPages: () => base.note.findUnique(ONE) }),
            async * each () {
              for (let turn = 0; turn < 2; turn++) yield await bodyOf(base.note.findUnique(ONE))
            }
          }
        },
        query: {
          note: {
            async count ({ args, query }) {
              await new Promise(setImmediate)
              return `${await bodyOf(base.note.findUnique(ONE))}${await query(args)}`
            }
          }
        }
      })
    }
  })
  const ofA = await tenancy.run('A', (scope) => scope.prisma)
  const loud = tenancy.prisma.$extends({ result: { note: { loud: { compute: ({ body }) => `${body}!` } } } })
  t.strictSame(
    await tenancy.run('B', ({ prisma }) => Promise.all([
      ofA.note.first(), prisma.note.first(), ofA.note.count(), prisma.note.count(),
      loud.note.findUnique(ONE).then((note) => note.loud)
    ])),
    ['A', 'B', 'A1', 'B1', 'B!']
  )
  await tenancy.run('B', async () => {
    const bodies = [await bodyOf(ofA.note.paginate().withPages())]
    for await (const body of ofA.note.each()) bodies.push(body)
    t.strictSame(bodies, ['A', 'A', 'A'])
  })
})

t.test('a batch transaction that an extension splits between scopes is refused whole', async (t) => {
  const create = ({ args, query }) => tenancy.run('A', () => query(args))
  const tenancy = await appWith(t, {
    client: (adapter) => new PrismaClient({ adapter }).$extends({ query: { note: { create } } })
  })
  await tenancy.run('A', async ({ prisma }) => {
    await t.rejects(prisma.$transaction([2, 1].map((id) => prisma.note.create({ data: { id } }))), code('WRONG_SCOPE'))
    t.strictSame(await listIds(prisma), [1])
  })
})

t.test("the app's user lookup reads only its own tenant's rows, whatever the sharing model", async (t) => {
  const { app, tenancy } = await start(t, await server.newDatabase(), { isolation: 'row' })
  const seen = []
  await app.register(tenantAccounts, {
    async user (request) {
      seen.push(await listIds(request.tenancy.prisma))
      return { id: 1 }
    },
    memberships: () => ['A', 'C'].map((tenantId) => ({ tenantId, roles: [] }))
  })
  app.get('/', { preHandler: requireMember() }, async (request) => await listIds(request.tenancy.prisma))
  await tenancy.tenants.create({ id: 'C', parentId: 'A' })
  await tenancy.run('C', ({ prisma }) => prisma.note.create({ data: { id: 5 } }))
  for (const sharing of ['shared', 'user']) {
    await tenancy.tenants.update('A', { sharing })
    t.strictSame([await ask(app, 'a.app.test'), seen.splice(0)], ['[1,5]', [[1]]], sharing)
  }
})

t.test("a transaction that outlives its scope has only Prisma's own time limit", async (t) => {
  const [work] = await tenancy.run('A', async ({ prisma }) => {
    const work = prisma.$transaction(async (tx) => {
      await tx.note.count()
      await sleep(2300)
      return await bodyOf(tx.note.findUnique(ONE))
    })
    await sleep(200)
    return [work]
  })
  t.equal(await work, 'A')
})

t.test('if Prisma batched elsewhere, a query would fail instead of returning a wrong row', async (t) => {
  const tenancy = await appWith(t, {
    client (adapter) {
      const client = new PrismaClient({ adapter })
      // Every new loader is the shared one, so calls are merged as they are without the plugin.
      const { dataloader } = client._requestHandler
      dataloader.constructor = function () { return dataloader }
      return client
    }
  })
  const find = (id) => tenancy.run(id, ({ prisma }) => bodyOf(prisma.note.findUnique(ONE))).catch(({ code }) => code)
  const views = await Promise.all(['A', 'B'].map((id) => tenancy.run(id, (scope) => scope.prisma)))
  const outcomes = await Promise.allSettled(views.map((prisma) => bodyOf(prisma.note.findUnique(ONE))))
  t.strictSame(outcomes.map(({ value, reason }) => value ?? reason.code), ['A', 'FST_TENANCY_UNSUPPORTED'])
  t.equal(await find('B'), 'B')
})

t.test('wrong options stop the boot', async (t) => {
  const client = (adapter) => new PrismaClient({ adapter })
  const own = client(new PrismaPg({ connectionString: server.url }))
  t.teardown(() => own.$disconnect())
  for (const [options, message] of [
    [{}, /client must be a function/],
    [{ client, url: 'x' }, /unknown key "url"/],
    [{ client: () => own }, /client must return a new client with the adapter/],
    [{ client, centralClient: () => undefined }, /centralClient must return/]
  ]) {
    await t.rejects(appWith(t, options), { ...code('BAD_OPTION'), message })
  }
  const withoutLoader = (adapter) => Object.assign(client(adapter), { _requestHandler: {} })
  await t.rejects(appWith(t, { client: withoutLoader }), code('UNSUPPORTED'))
  const app = Fastify()
  t.teardown(() => app.close())
  await app.register(core, { centralDomains: ['app.test'] })
  await t.rejects(async () => await app.register(tenantPrisma, { client }), { message: /needs a database plugin/ })
})
