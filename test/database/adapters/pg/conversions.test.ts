// Sends the same queries through node-postgres and through scope.pg, and compares what comes back.
import assert from 'node:assert'
import fc from 'fast-check'
import pg from 'pg'
import t from 'tap'
import { code } from '../../../helpers/app.js'
import { NOTES, postgresApp } from '../../../helpers/pg.js'
import { testPostgres } from '../../../helpers/postgres.js'

// A zone with half hours, and with seconds in its older offsets.
process.env.TZ = 'America/St_Johns'

const server = await testPostgres(t)
const url = await server.newDatabase()
const TYPES = `create type mood as enum ('sad', 'glad'); create domain blob as bytea;
  create table checked (n integer not null constraint positive check (n > 0))`
const { a, tenancy } = await postgresApp(t, url, { files: { '0000_notes': NOTES, '0001_types': TYPES } })
const { schema } = await tenancy.placement('A')
const real = new pg.Pool({ connectionString: url, options: `-c search_path=${schema} -c tenancy.tenant_id=A` })
real.on('error', () => {})
t.teardown(() => real.end())

async function outcomeOf (queryable, ...args) {
  const describe = ({ command, rowCount, oid, rows, fields }) =>
    ({ command, rowCount, oid, rows, fields: fields.map(({ dataTypeSize, dataTypeModifier, ...rest }) => rest) })
  try {
    const result = await queryable.query(...args)
    return Array.isArray(result) ? result.map(describe) : describe(result)
  } catch (error) {
    return { code: error.code }
  }
}

/** Once on its own and once in a transaction, since only the first is prepared. Resolves to node-postgres's outcome. */
async function assertAlike (...args) {
  const expected = await outcomeOf(real, ...args)
  assert.deepStrictEqual(await outcomeOf(a, ...args), expected)
  const client = await a.connect()
  await client.query('begin')
  assert.deepStrictEqual(await outcomeOf(client, ...args).finally(() => client.release()), expected)
  return expected
}

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ unit: fc.constantFrom('"', '\\', '{', '}', ',', ' ', "'", 'NULL', 'é') })
).filter((each) => !each.includes('\0'))
const date = fc.date({ min: new Date('-004000-01-01'), max: new Date('+020000-01-01'), noInvalidDate: true })
const bytes = fc.oneof(fc.uint8Array(), text.map((each) => Buffer.from(each)))
const json = fc.dictionary(text, fc.jsonValue({ maxDepth: 2 }), { noNullPrototype: true })
const listOf = (item) => fc.array(fc.oneof(item, item, fc.constantFrom(null, undefined)), { maxLength: 4 })
const SCALARS = {
  text: fc.oneof(text, fc.double(), fc.boolean(), fc.bigInt(), date, json, text.map((each) => Buffer.from(each))),
  boolean: fc.oneof(fc.boolean(), fc.constantFrom('true', 't', 'no', 1, 0)),
  smallint: fc.integer({ min: -40_000, max: 40_000 }),
  integer: fc.oneof(fc.integer(), fc.integer().map(String)),
  bigint: fc.oneof(fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }), fc.maxSafeInteger()),
  numeric: fc.oneof(fc.double(), fc.bigInt()),
  real: fc.float(),
  'double precision': fc.double(),
  timestamptz: fc.oneof(date, fc.constantFrom('infinity', '2020-02-03 04:05:06.789012+01')),
  timestamp: date,
  date,
  time: fc.constantFrom('04:05:06.7', '24:00'),
  interval: fc.tuple(fc.integer({ min: -999, max: 999 }), fc.integer()).map(([m, s]) => `${m} months ${s} ms`),
  json: fc.oneof(json, fc.jsonValue().map((each) => JSON.stringify(each))),
  jsonb: json,
  bytea: bytes,
  blob: bytes,
  uuid: fc.uuid(),
  inet: fc.ipV4(),
  point: fc.tuple(fc.integer(), fc.integer()).map(([x, y]) => ({ toPostgres: (prepare) => `(${prepare(x)},${y})` })),
  mood: fc.constantFrom('sad', 'glad', 'neither')
}

for (const [type, values] of Object.entries(SCALARS)) {
  t.test(`generated values of ${type}, and arrays of them, convert as node-postgres converts them`, async (t) => {
    const pairs = fc.array(fc.tuple(values, values), { maxLength: 2 })
    for (const [cast, arbitrary] of [[type, values], [`${type}[]`, fc.oneof(listOf(values), pairs)]]) {
      let successes = 0
      await fc.assert(fc.asyncProperty(arbitrary, async (value) => {
        const { rows } = await assertAlike(`select $1::${cast} as value, $1::${cast}::text as text`, [value])
        successes += Number(rows !== undefined)
      }), { seed: 7, numRuns: 40 })
      t.ok(successes >= 10, `${cast}: ${successes} values were valid`)
    }
  })
}

t.test('results have the same command, count, fields and rows', async (t) => {
  for (const args of [
    [''],
    ['-- nothing'],
    ['select'],
    ['select 1 where false'],
    ['select 1 as a, 2 as a, 3 as "__proto__", null as constructor'],
    ['select ctid, id from notes'],
    [{ text: 'select 1 as a, 2 as a', rowMode: 'array' }],
    [{ text: 'select $1::int as n', values: [1], name: 'named' }],
    [{ text: 'select $1::int as n', values: [1] }, [2]],
    ['select $1 as a, $2 as b', [undefined, new DataView(new ArrayBuffer(0))]],
    ['select 1 as a; select 2 as b;'],
    ['insert into checked select 1 where false returning n'],
    ['update checked set n = 1'],
    ['delete from checked'],
    ['show work_mem'],
    ['do $$ begin end $$'],
    [{ text: 'select 1::int8 as n, null::int8', types: { getTypeParser: (oid, format) => (x) => [oid, format, x] } }]
  ]) {
    t.equal((await assertAlike(...args)).code, undefined, JSON.stringify(args))
  }
  t.strictSame(await assertAlike('select $1::int, $2::int', [1]), { code: '08P01' }, 'this is no outage')
})

t.test('errors have the same class and fields', async (t) => {
  await a.query("insert into notes (id, body) values (1, 'x')")
  for (const text of [
    'insert into notes (id) values (1)',
    'insert into checked values (0)',
    'insert into checked values (null)',
    'select lowr(body) from notes',
    "do $$ begin execute 'select nothing'; end $$"
  ]) {
    const [expected, actual] = await Promise.all([real, a].map((pool) => pool.query(text).catch((error) => error)))
    t.ok(actual instanceof pg.DatabaseError)
    // Postgres leaves out a key's values where a policy applies.
    const ignored = { length: 0, ...text.includes('into notes') && { detail: '' } }
    t.strictSame(...[actual, expected].map((error) => ({ ...error, ...ignored, message: error.message })))
  }
})

t.test("node-postgres's global parsers apply, and the types option replaces them", async (t) => {
  const original = pg.types.getTypeParser(20)
  pg.types.setTypeParser(20, BigInt)
  t.teardown(() => pg.types.setTypeParser(20, original))
  t.strictSame((await a.query('select 1::int8 as n')).rows, [{ n: 1n }])

  const types = new pg.TypeOverrides()
  types.setTypeParser(20, () => { throw new Error('too big') })
  const other = await postgresApp(t, await server.newDatabase(), { types })
  await t.rejects(other.a.query('select 1::int8'), { message: /too big/ })
  t.strictSame((await other.a.query('select 1 as n')).rows, [{ n: 1 }])
})

t.test('a value that cannot be converted fails its query alone', async (t) => {
  const circular = { toPostgres: () => circular }
  await t.rejects(a.query('select $1', [circular]), code('INVALID'))
  await t.rejects(a.query('select $1', [{ big: 1n }]), TypeError)
  await t.rejects(a.query('select $1', 'text'), code('INVALID'))
  await t.rejects(a.query(undefined), code('INVALID'))
  await t.rejects(a.query({ text: 'select 1', query_timeout: 5 }), code('UNSUPPORTED'))
})
