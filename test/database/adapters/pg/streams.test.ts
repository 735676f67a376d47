import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { promisify } from 'node:util'
import Knex from 'knex'
import { Kysely, PostgresDialect } from 'kysely'
import Cursor from 'pg-cursor'
import QueryStream from 'pg-query-stream'
import t from 'tap'
import { contextSetting } from '../../../../lib/shared/postgres/session-settings.js'
import tenantContext from '../../../../plugins/context.js'
import { code, listen, overHttp, until } from '../../../helpers/app.js'
import { MODES } from '../../../helpers/database.js'
import { addNote, listIds, NOTES, postgresApp } from '../../../helpers/pg.js'
import { testPostgres } from '../../../helpers/postgres.js'

const server = await testPostgres(t)
const ALL = 'select id, body from notes where id > $1 order by id;'
const toArray = (rows) => Readable.from(rows).toArray()
const rowsOf = (body, count = 5) => Array.from({ length: count }, (_, index) => ({ id: index + 1, body }))

async function filledApp (t, options) {
  const built = await postgresApp(t, await server.newDatabase(), options)
  for (const name of ['a', 'b']) {
    await built[name].query('insert into notes (id, body) select generate_series(1, 5), $1', [name])
  }
  return built
}

for (const isolation of MODES) {
  t.test(`in ${isolation} mode, streams in responses have their own tenant's rows`, async (t) => {
    const { app, tenancy, inUse } = await filledApp(t, { isolation })
    app.get('/', () => Readable.from(tenancy.pg.stream(ALL, [0], { batchSize: 2 })).map(({ body }) => body))
    const port = await listen(app)
    const responses = await Promise.all(['a', 'b', 'a'].map((slug) => overHttp(port, `${slug}.app.test`)))
    t.strictSame([responses.map(({ body }) => body), inUse()], [['aaaaa', 'bbbbb', 'aaaaa'], 0])
  })
}

const { a, tenancy, inUse } = await filledApp(t, { isolation: 'row' })

t.test('every batch size gives every row', async (t) => {
  for (const batchSize of [1, 4, 5, 6, undefined]) {
    t.strictSame(await toArray(a.stream(ALL, [0], { batchSize })), rowsOf('a'))
  }
  t.strictSame(await toArray(a.stream({ text: ALL, values: [4], rowMode: 'array' })), [[5, 'a']])
  t.strictSame(await toArray(a.stream(ALL, [5])), [])
})

t.test('the connection is freed however a stream ends', async (t) => {
  a.stream(ALL, [0])
  for await (const row of a.stream(ALL, [0], { batchSize: 1 })) {
    t.equal(inUse(), 1)
    if (row.id === 2) break
  }
  await t.rejects(toArray(a.stream('select 1 / (4 - id) from notes', [], { batchSize: 1 })), { code: '22012' })
  await t.rejects(toArray(a.stream('select nothing')), { code: '42703' })
  await t.rejects(toArray(a.stream('delete from notes returning id')), code('UNSAFE_STATEMENT'))
  await t.rejects(toArray(a.stream('select 1; reset role')), code('UNSAFE_STATEMENT'))
  await t.rejects(toArray(a.stream(ALL, [0], { batchSize: 0 })), code('INVALID'))
  await t.rejects(toArray(tenancy.pg.stream(ALL, [0])), code('NO_TENANT'))
  t.equal(inUse(), 0)

  const forgotten = await tenancy.run('A', async ({ pg }) => {
    const rows = pg.stream(ALL, [0], { batchSize: 1 })
    await rows.next()
    return rows
  })
  await until(() => inUse() === 0)
  await t.rejects(forgotten.next(), code('TRANSACTION_ENDED'), 'it does not look finished')
})

t.test('a stream keeps its tenant, and fails under another', async (t) => {
  const open = () => tenancy.run('A', () => tenancy.pg.stream(ALL, [0]))
  t.strictSame(await toArray(await open()), rowsOf('a'))
  const rows = await open()
  await t.rejects(tenancy.run('B', () => rows.next()), code('WRONG_SCOPE'))
})

t.test("a client's stream runs in its transaction, between its other queries", async (t) => {
  const client = await a.connect()
  await client.query('begin')
  await addNote(client, 6, 'a')
  for await (const { id } of client.stream(ALL, [3], { batchSize: 2 })) await addNote(client, id * 10)
  t.strictSame([(await listIds(client)).slice(6), inUse()], [[40, 50, 60], 1])
  await client.query('savepoint s')
  const undone = client.stream(ALL, [0], { batchSize: 1 })
  await undone.next()
  await client.query('rollback to s')
  await undone.return()
  t.strictSame((await client.query('select name from pg_cursors where name <> $1', [''])).rows, [])
  await client.query('rollback')

  const rows = client.stream(ALL, [0], { batchSize: 1 })
  await rows.next()
  client.release()
  await until(() => inUse() === 0)
  await t.rejects(rows.next(), code('TRANSACTION_ENDED'))
})

t.test('a stream keeps the contexts that it was made with, and a savepoint survives a change of them', async (t) => {
  const policy = `create policy project on notes as restrictive
    using (body = coalesce(nullif(current_setting('${contextSetting('project')}', true), ''), body))`
  const { app, a, tenancy } = await filledApp(t, { files: { '0000_notes': NOTES, '0001_policy': policy } })
  const project = { key: () => null, resolve: String, id: String }
  await app.register(tenantContext, { contexts: { project } })
  await addNote(a, 6, 'other')
  await tenancy.run('A', async (scope) => {
    const within = (project, work) => scope.withContext({ project }, work)
    const client = await scope.pg.connect()
    await client.query('begin; savepoint first')
    for (const source of [scope.pg, tenancy.pg, client]) {
      const rows = await within('a', () => source.stream(ALL, [0], { batchSize: 1 }))
      t.strictSame(await within('other', () => toArray(rows)), rowsOf('a'))
    }
    await t.rejects(within('other', () => addNote(client, 7, 'a')), { code: '42501' })
    await client.query('rollback to first')
    t.strictSame(await within('other', () => listIds(client)), [6])
    client.release()
  })
})

t.test('pg-cursor and pg-query-stream work on a client', async (t) => {
  const client = await a.connect()
  t.strictSame(await client.query(new QueryStream(ALL, [0], { batchSize: 2 })).toArray(), rowsOf('a'))
  await t.rejects(client.query(new QueryStream('select nothing')).toArray(), { code: '42703' })
  const cursor = client.query(new Cursor(ALL, [2], { rowMode: 'array' }))
  t.strictSame(await Promise.all([cursor.read(1), cursor.read(1)]), [[[3, 'a']], [[4, 'a']]])
  await cursor.close()
  t.strictSame([await cursor.read(1), inUse()], [[], 0])
  t.throws(() => client.query({ submit () {} }), code('UNSUPPORTED'))
  await t.rejects(a.query(new Cursor(ALL)), code('UNSUPPORTED'))
})

t.test("Kysely's and Knex's own streams work", async (t) => {
  const kysely = new Kysely({ dialect: new PostgresDialect({ pool: tenancy.pg, cursor: Cursor }) })
  const knex = Knex({ client: 'pg', connectionPool: tenancy.pg })
  for (const stream of [
    () => kysely.selectFrom('notes').select(['id', 'body']).orderBy('id').stream(2),
    () => knex('notes').select('id', 'body').orderBy('id').stream({ batchSize: 2 })
  ]) {
    const rows = await Promise.all(['A', 'B'].map((id) => tenancy.run(id, () => toArray(stream()))))
    t.strictSame(rows, [rowsOf('a'), rowsOf('b')])
    await tenancy.run('A', async () => {
      for await (const { id } of stream()) if (id === 1) break
    })
    await until(() => inUse() === 0, 1500)
  }
})

t.test('500,000 rows stream through a heap that cannot hold them', async (t) => {
  const program = join(import.meta.dirname, 'large-result.js')
  const loader = import.meta.filename.endsWith('.ts') ? ['--import=tsx'] : []
  const { NODE_OPTIONS, ...env } = process.env
  const run = async (how) => await promisify(execFile)(
    process.execPath, ['--max-old-space-size=64', ...loader, program, await server.newDatabase(), how], { env }
  )
  t.equal((await run('stream')).stdout, '500000\n')
  await t.rejects(run('query'), { stderr: /out of memory/ })
})
