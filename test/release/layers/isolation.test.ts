// One suite for every query layer, in every isolation mode.
import t from 'tap'
import { code, listen, overHttp, summary, until } from '../../helpers/app.js'
import { MODES } from '../../helpers/database.js'
import { inDatabase } from '../../helpers/hosted.js'
import { pgbouncer, testPgBouncer } from '../../helpers/pgbouncer.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { LAYERS, loadLayer } from './layers.js'

const server = await testPostgres(t)
const noteOf = (body, id = 1) => ({ id, body, mood: 'glad' })
const listIds = async (layer) => (await layer.list('glad')).map(({ id }) => id)
const IN_TURN = Array.from({ length: 200 }, (_, index) => index % 2 === 0 ? 'A' : 'B')

/** Each layer wraps a failure in its own way. This is the text of the whole chain. */
async function failureOf (work) {
  const describe = (error) => error === undefined
    ? ''
    : `${error.code} ${error.message} ${error.meta?.driverAdapterError?.message} ${describe(error.cause)}`
  return await work.then(() => 'no failure', describe)
}

async function assertInterleavedReads (t, as) {
  const notes = await Promise.all(IN_TURN.map((id) => as(id, (layer) => layer.get(1))))
  t.strictSame(notes, IN_TURN.map((id) => noteOf(id)))
}

async function testMode (t, { start, open }, isolation) {
  const url = await server.newDatabase()
  const { app, tenancy, current, as, a, b } = await start(t, url, { isolation, maxConnections: 2 })
  app.get('/', async (request) => (await current.get(1)).body + (await open(request.tenancy).get(1)).body)
  const connections = () => tenancy.stats().connections.default
  t.afterEach(async () => {
    for (const layer of [a, b]) await layer.raw('delete from notes where id > 1')
  })

  await t.test('each tenant reads its own rows, in one tick and over HTTP, and the shared table', async (t) => {
    await assertInterleavedReads(t, as)
    t.strictSame(await Promise.all([a.get(1), b.get(1), a.list('glad')]), [noteOf('A'), noteOf('B'), [noteOf('A')]])
    t.strictSame(await tenancy.run('B', () => a.get(1)), noteOf('A'), "a scope's own object keeps its tenant")
    const port = await listen(app)
    const responses = await Promise.all(['a', 'b', 'a'].map((slug) => overHttp(port, `${slug}.app.test`)))
    t.strictSame(responses.map(summary), ['AA', 'BB', 'AA'])
    t.strictSame(await a.plans(), [{ name: 'pro' }])
    await t.rejects(current.get(1), code('NO_TENANT'))
    await t.rejects(current.transaction((tx) => tx.get(1)), code('NO_TENANT'))
  })

  await t.test('a context limits the rows, even of two calls in one tick', async (t) => {
    const within = (project, work) => tenancy.run('A', (scope) => scope.withContext({ project }, () => work(current)))
    await within(7, (layer) => layer.add(noteOf('seven', 2)))
    const found = await Promise.all([7, 8, 7].map((project) => within(project, (layer) => layer.get(2))))
    t.strictSame(found, [noteOf('seven', 2), undefined, noteOf('seven', 2)])
    t.strictSame(await within(8, (layer) => layer.transaction(listIds)), [])
  })

  await t.test("a tenant cannot write another's rows, or change its binding", async (t) => {
    t.match(await failureOf(a.add({ ...noteOf('x', 2), tenant_id: 'B' })), /row-level security/)
    t.match(await failureOf(a.relabel(1, 'B')), /row-level security|cannot change its tenant/)
    await b.add(noteOf('B', 3))
    t.match(await failureOf(a.raw('insert into comments (id, note_id) values (1, 3)')), /foreign key/)
    if (isolation === 'row') t.match(await failureOf(a.raw('truncate notes cascade')), /permission denied/)
    for (const text of ['set role postgres', "set tenancy.tenant_id = 'B'", 'set search_path = public', 'reset all']) {
      await t.rejects(a.raw(text), code('UNSAFE_STATEMENT'), text)
      await t.rejects(a.transaction((tx) => tx.raw(text)), code('UNSAFE_STATEMENT'), text)
    }
    t.strictSame([await listIds(a), await listIds(b)], [[1], [1, 3]])
  })

  await t.test('a transaction commits or rolls back, at its level, with savepoints', async (t) => {
    await as('A', (layer) => layer.transaction(async (tx) => {
      await tx.add(noteOf('kept', 2))
      t.strictSame(await listIds(layer), [1], 'others do not see it yet')
      t.match(await failureOf(tx.transaction(async (nested) => {
        await nested.add(noteOf('undone', 3))
        await nested.add(noteOf('duplicate', 1))
      })), /23505|P2002/)
      await tx.transaction((nested) => nested.add(noteOf('kept', 4)))
    }))
    await t.rejects(a.transaction(async (tx) => {
      await tx.add(noteOf('undone', 5))
      throw new Error('changed my mind')
    }), { message: /changed my mind/ })
    const level = "select current_setting('transaction_isolation') as level"
    t.strictSame(await a.transaction((tx) => tx.raw(level), true), [{ level: 'serializable' }])
    t.strictSame([await listIds(a), await listIds(b), connections().inUse], [[1, 2, 4], [1], 0])
  })

  await t.test('a transaction that swallows a failure does not report success', async (t) => {
    await t.rejects(a.transaction(async (tx) => {
      await tx.add(noteOf('undone', 2))
      await tx.add(noteOf('duplicate', 1)).catch(() => {})
    }))
    t.strictSame([await listIds(a), connections().inUse], [[1], 0])
  })

  await t.test('a transaction fails under another tenant, and after its end', async (t) => {
    const kept = await as('A', (layer) => layer.transaction(async (tx) => {
      await tx.get(1)
      await t.rejects(tenancy.run('B', () => tx.get(1)), code('WRONG_SCOPE'))
      return tx
    }))
    await b.transaction(async (tx) => {
      await tx.get(1)
      await t.rejects(tenancy.run('A', () => kept.add(noteOf('late', 2))))
    })
    t.strictSame([await listIds(a), await listIds(b)], [[1], [1]])
  })

  await t.test('tenants that need a connection wait for it, within the budget', async (t) => {
    let waiting
    await a.transaction((first) => a.transaction(async (second) => {
      await first.add(noteOf('held', 2))
      await second.get(1)
      waiting = Promise.all([b.get(1), b.list('glad')])
      await until(() => connections().waiting === 2)
      t.equal(connections().inUse + connections().idle, 2)
    }))
    t.strictSame([await waiting, await listIds(a)], [[noteOf('B'), [noteOf('B')]], [1, 2]])
  })

  if (isolation === 'schema') {
    await t.test('a missing table or schema does not fall through to public', async (t) => {
      await tenancy.tenants.create({ id: 'R', database: { isolation: 'row' } })
      await as('R', (layer) => layer.add(noteOf('R')))
      await tenancy.tenants.create({ id: 'C' })
      const { schema } = await tenancy.placement('C')
      await query(url, `drop table "${schema}".notes cascade`)
      t.match(await failureOf(as('C', (layer) => layer.get(1))), /permission denied/)
      t.match(await failureOf(as('C', (layer) => layer.add({ id: 2 }))), /permission denied/)
      await query(url, `drop schema "${schema}" cascade`)
      await t.rejects(as('C', (layer) => layer.get(1)), code('NOT_PROVISIONED'))
    })
  }
  if (isolation === 'row') {
    await t.test("a family's members read what their sharing models allow", async (t) => {
      await tenancy.tenants.create({ id: 'open', parentId: 'A', sharing: 'shared' })
      await tenancy.tenants.create({ id: 'closed', parentId: 'A' })
      const found = await Promise.all(['open', 'closed'].map((id) => as(id, (layer) => layer.get(1))))
      t.strictSame(found, [noteOf('A'), undefined])
    })
  }
}

async function testOneConnection (t, { start }, isolation) {
  const url = await server.newDatabase()
  const { app, tenancy, current, a, b } = await start(t, url, { isolation, maxConnections: 1, acquireTimeout: 400 })
  app.get('/', async () => await current.get(1))

  await t.test("a temporary table does not reach the connection's next tenant", async (t) => {
    await a.transaction(async (tx) => {
      await tx.raw('create temp table copied as select * from notes')
      await tx.raw('create temp table notes as select * from copied')
    })
    t.strictSame(await b.get(1), noteOf('B'))
    t.match(await failureOf(b.raw('select * from copied')), /does not exist/)
  })

  await t.test('a transaction whose backend is killed fails, and the next one commits only its own work', async (t) => {
    await t.rejects(a.transaction(async (tx) => {
      await tx.add(noteOf('lost', 2))
      const [{ pid }] = await tx.raw('select pg_backend_pid() as pid')
      await query(inDatabase(url, 'postgres'), `select pg_terminate_backend(${pid})`)
      await b.transaction(async (other) => {
        await other.add(noteOf('B', 4))
        await t.rejects(tx.add(noteOf('lost', 3)), code('DATABASE_UNAVAILABLE'))
      })
    }))
    t.strictSame([await listIds(a), await listIds(b)], [[1], [1, 4]])
  })

  await t.test('transactions that each ask for a second connection all end, with a 503', async (t) => {
    const failures = await Promise.all(Array.from({ length: 10 }, () => failureOf(a.transaction(async (tx) => {
      await tx.get(1)
      await a.get(1)
    }))))
    t.strictSame(failures.filter((text) => !text.startsWith('FST_TENANCY_DATABASE_BUSY')), [])
    await a.transaction(async (tx) => {
      await tx.get(1)
      t.equal(summary(await app.inject({ url: '/', headers: { host: 'b.app.test' } })), '503 DATABASE_BUSY')
    })
    t.equal(tenancy.stats().connections.default.inUse, 0)
  })
}

async function testMoves (t, { start }) {
  const { tenancy, current, a, b } = await start(t, await server.newDatabase(), { isolation: 'row', canMove: true })
  const within = (project, work) => tenancy.run('A', (scope) => scope.withContext({ project }, () => work(current)))
  const state = { id: 1, isDone: false }
  const writing = (async () => {
    while (!state.isDone) {
      await within(7, (layer) => layer.add(noteOf('single', ++state.id)))
      await a.transaction((tx) => tx.add(noteOf('in a transaction', ++state.id)))
    }
  })()
  writing.catch(() => {})
  // The second schema has the name of the first, and new types.
  for (const isolation of ['schema', 'database', 'schema', 'row']) await tenancy.transfer.move('A', { isolation })
  state.isDone = true
  await writing
  const ids = Array.from({ length: state.id }, (_, index) => index + 1)
  t.strictSame([await listIds(a), await listIds(b)], [ids, [1]])
  t.strictSame(await within(7, listIds), ids.filter((id) => id % 2 === 0), 'a statement that waits keeps its context')
}

for (const name of Object.keys(LAYERS)) {
  await t.test(name, async (t) => {
    const layer = await loadLayer(t, name)
    for (const isolation of MODES) {
      await t.test(`in ${isolation} mode`, (t) => testMode(t, layer, isolation))
      await t.test(`in ${isolation} mode, on one connection`, (t) => testOneConnection(t, layer, isolation))
    }
    await t.test('a tenant keeps writing while it moves', (t) => testMoves(t, layer))
    for (const isolation of ['row', 'schema']) {
      await t.test(`in ${isolation} mode, behind PgBouncer with one backend`, { skip: pgbouncer.skip }, async (t) => {
        const url = await testPgBouncer(t, await server.newDatabase(), 1)
        const { app, as } = await layer.start(t, url, { isolation, pooler: 'transaction' })
        await assertInterleavedReads(t, as)
        const [left] = await query(url, "select current_setting('role') || current_setting('tenancy.tenant_id') as all")
        t.equal(left.all, 'none')
        await app.close()
      })
    }
  })
}
