import assert from 'node:assert/strict'
import fc from 'fast-check'
import postgres from 'postgres'
import t from 'tap'
import { identifier, literal } from '../../../lib/shared/postgres/quote.js'
import { controlsTransaction, isNonTransactional } from '../../../lib/database/sql/kinds.js'
import { splitStatements } from '../../../lib/database/sql/statements.js'
import { tokenize } from '../../../lib/database/sql/tokens.js'
import { readName } from '../../../lib/database/sql/words.js'
import { testPostgres } from '../../helpers/postgres.js'
import { awkward, comments, SEEDED, strings } from './arbitraries.js'

const server = await testPostgres(t)
const split = (text) => splitStatements(text).map(({ sql }) => sql)
const first = (text) => splitStatements(text)[0]

function connect (t, settings = {}) {
  const sql = postgres(server.url, { max: 1, onnotice: () => {}, connection: settings })
  t.teardown(() => sql.end())
  return sql
}

t.test('the tokens of any text add up to that text', async () => {
  fc.assert(fc.property(fc.oneof(awkward, fc.string({ unit: 'binary' })), (text) => {
    const tokens = [...tokenize(text)]
    assert.equal(tokens.map((token) => token.text).join(''), text)
    assert.ok(tokens.every((token) => token.text !== '' && text.startsWith(token.text, token.start)))
    assert.ok(split(text).every((sql) => text.includes(sql)))
  }), { ...SEEDED, numRuns: 2000 })
})

t.test('a dollar sign opens a string only where Postgres says so', async (t) => {
  const tokens = [...tokenize("a$b$ é$$ $1 $x$ $$ $y$ $x$ 1.5e3 b'01' X'f' u&\"a\" type'\\' $")].filter(
    ({ kind }) => kind !== 'space'
  )
  t.strictSame(
    tokens.map(({ kind, text }) => `${kind} ${text}`),
    [
      'word a$b$',
      'word é$$',
      'parameter $1',
      'dollar $x$ $$ $y$ $x$',
      'number 1.5e3',
      "string b'01'",
      "string X'f'",
      'quoted u&"a"',
      'word type',
      "string '\\'",
      'symbol $'
    ]
  )
})

t.test('long and repetitive text is read quickly', async (t) => {
  for (const text of ['/*', "''", "'a'\n", '$a', "E'\\'", '(', 'begin atomic ', "'' --\n--\n,"].map((unit) =>
    unit.repeat(200_000)
  )) {
    const start = performance.now()
    splitStatements(text)
    t.ok(performance.now() - start < 10_000, JSON.stringify(text.slice(0, 12)))
  }
})

t.test('strings, comments and statements end where they do for Postgres', async (t) => {
  const sql = connect(t)
  await fc.assert(fc.asyncProperty(strings, comments, strings, async (a, comment, b) => {
    const text = `select ${a.sql} as v ${comment}; ${comment} select ${comment}${b.sql} as v`
    assert.deepEqual(split(text), [`select ${a.sql} as v`, `select ${comment}${b.sql} as v`])
    assert.equal(first(text).tokens[1].text, a.sql)
    assert.deepEqual([...await sql.unsafe(text).simple()].map((rows) => rows[0].v), [a.value, b.value])
  }), SEEDED)
})

t.test('quoted text and names come back unchanged, whatever standard_conforming_strings is', async (t) => {
  for (const setting of ['on', 'off']) {
    const sql = connect(t, { standard_conforming_strings: setting })
    await fc.assert(fc.asyncProperty(awkward, async (text) => {
      const name = identifier(`_${text}`)
      const rows = await sql.unsafe(`select${literal(text)} as ${name}`)
      assert.deepEqual(Object.entries(rows[0]), [[readName(first(name).tokens[0]), text]])
    }), SEEDED)
  }
  t.throws(() => literal('a\0'), { code: /^FST_TENANCY_INVALID$/ })
  t.throws(() => identifier('a\0'), { code: /^FST_TENANCY_INVALID$/ })
})

t.test('a name is folded, unescaped and cut as Postgres does it', async (t) => {
  const sql = connect(t)
  for (const name of ['ÉcoLE', '"Mi""xed"', 'U&"\\0061\\+01F600\\\\"', 'é'.repeat(40)]) {
    t.equal(readName(first(name).tokens[0]), Object.keys((await sql.unsafe(`select 1 as ${name}`))[0])[0])
  }
})

t.test('routine bodies and rule actions stay whole', async (t) => {
  const statements = [
    'create table ruled (begin int, atomic int)',
    'create or replace function f() returns int begin /* */ atomic select case when true then 1 end; select 1 as ' +
      'case; select 2 end; end',
    'CREATE PROCEDURE p() BEGIN ATOMIC END',
    'create rule r as on insert to ruled do also (notify a; notify b)',
    'select begin atomic from ruled',
    'select f()'
  ]
  t.strictSame(split(statements.join(';')), statements)
  const sql = connect(t)
  for (const statement of statements) await sql.unsafe(statement)
})

t.test('empty statements go, and malformed ones stay for Postgres to refuse', async (t) => {
  t.strictSame(split(' ;; -- a\n; /* b */'), [])
  t.strictSame(split("select 1); select 'a; b"), ['select 1)', "select 'a; b"])
  t.strictSame(split('delete from t /* where; x'), ['delete from t /* where; x'])
  t.strictSame(first('/* a */ SET Local "Role" = 1').words, ['set', 'local', '"Role"', '=', '1'])
})

t.test('a statement is solo exactly when Postgres refuses it in a transaction', async (t) => {
  const sql = connect(t)
  await sql
    .unsafe(
      `create table a (id int primary key); create table parts (id int) partition by list (id);
    create table part partition of parts default; create materialized view m as select 1 as id; create unique index i on m (id)`
    )
    .simple()
  for (const text of [
    'VACUUM (analyze) a',
    'analyze a',
    'create unique index concurrently on a (id)',
    'create index "concurrently" on a (id)',
    'drop index concurrently if exists x',
    'reindex (verbose) table concurrently a',
    'reindex (concurrently) table a',
    'reindex (concurrently off) table a',
    'reindex table a',
    'reindex schema public',
    'refresh materialized view concurrently m',
    'alter table parts detach partition part concurrently',
    'alter table parts detach partition part',
    'cluster',
    'cluster verbose',
    'cluster a using a_pkey',
    'create database d',
    'drop database d',
    'drop tablespace s',
    'alter system reset work_mem',
    'discard all',
    'discard temp',
    'alter database template1 set tablespace pg_default',
    'alter database template1 reset all',
    "commit prepared 'x'"
  ]) {
    await sql.unsafe('begin')
    const code = await sql.unsafe(text).then(() => 'ok', (error) => error.code)
    await sql.unsafe('rollback')
    t.equal(code, isNonTransactional(first(text)) ? '25001' : 'ok', text)
  }
})

t.test('savepoints and prepared statements are not transaction control', async (t) => {
  const control = [
    'BEGIN',
    'start transaction',
    'commit and chain',
    'end',
    'abort',
    'rollback work',
    "prepare transaction 'x'",
    "rollback prepared 'x'"
  ]
  const other = [
    'rollback to s',
    'rollback work to savepoint s',
    'savepoint s',
    'release s',
    'prepare transaction as select 1',
    'do $$ begin end $$'
  ]
  t.strictSame([...control, ...other].filter((text) => controlsTransaction(first(text))), control)
})
