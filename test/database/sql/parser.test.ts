// libpg-query is Postgres's own scanner and parser, compiled to WebAssembly.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import { loadModule, parseSync, scanSync } from 'libpg-query'
import t from 'tap'
import { splitStatements } from '../../../lib/database/sql/statements.js'
import { quoteLike, readStringValue } from '../../../lib/database/sql/strings.js'
import { tokenize } from '../../../lib/database/sql/tokens.js'
import { readName } from '../../../lib/database/sql/words.js'
import { awkward, comments, SEEDED, strings } from './arbitraries.js'

await loadModule()

const attempt = (work) => { try { return work() } catch { return undefined } }
const firstValue = (text) => parseSync(text).stmts[0].stmt.SelectStmt.targetList[0].ResTarget
const KINDS_THAT_HIDE_TEXT = ['string', 'dollar', 'quoted', 'comment']

t.test('in any text that Postgres can scan, strings, quoted names and comments start and end where it says', async (t) => {
  let scanned = 0
  fc.assert(
    fc.property(
      fc.array(
        fc.oneof(
          awkward,
          comments,
          strings.map(({ sql }) => sql)
        ),
        { maxLength: 4 }
      ),
      (pieces) => {
        const text = `select ${pieces.join(' ')}`
        const theirs = attempt(() => scanSync(text).tokens)
        fc.pre(theirs !== undefined)
        scanned++
        const bytes = Buffer.from(text)
        const expected = theirs
          .map(({ start, end }) => bytes.subarray(start, end).toString())
          .filter((each) => /^(?:--|\/\*|(?:[benx]|u&)?['"]|\$[^\d])/i.test(each))
        const ours = [...tokenize(text)]
        assert.deepEqual(
          ours.filter(({ kind }) => KINDS_THAT_HIDE_TEXT.includes(kind)).map((token) => token.text),
          expected
        )
        assert.ok(ours.every(({ isClosed }) => isClosed))
      }
    ),
    { ...SEEDED, numRuns: 2000 }
  )
  t.equal(scanned, 2000)
})

t.test('a script is split into the statements that Postgres parses it into', async () => {
  const value = strings.map(({ sql }) => sql)
  const statement = fc.oneof(
    value.map((sql) => `select ${sql}`),
    awkward.map((name) => `select 1 as "a${name.replaceAll('"', '""')}"`),
    value.map((sql) => `create rule r as on insert to t do (select ${sql}; select 2)`),
    value.map(
      (sql) =>
        `create or replace function f() returns text begin atomic select case when true then ${sql} end; ` +
        'select 1 as end; end'
    ),
    value.map((sql) => `do ${sql}`),
    fc.constantFrom(
      'begin',
      'end',
      'select 1 as begin, 2 atomic',
      'create procedure p() begin atomic end',
      'select a$b$, $1, 1e5, .5 from t',
      ''
    )
  )
  const gap = fc.oneof(fc.constantFrom('', ' ', '\n'), comments)
  fc.assert(fc.property(fc.array(fc.tuple(gap, statement, gap), { minLength: 1, maxLength: 5 }), (items) => {
    const text = items.map((item) => item.join(' ')).join(';')
    const theirs = attempt(() => parseSync(text).stmts ?? [])
    fc.pre(theirs !== undefined)
    const withoutPositions = (tree) =>
      JSON.stringify(tree, (key, each) => (/location|list_(?:start|end)/.test(key) ? undefined : each))
    assert.deepEqual(
      splitStatements(text).map(({ sql }) => withoutPositions(parseSync(sql).stmts.map(({ stmt }) => stmt))),
      theirs.map(({ stmt }) => withoutPositions([stmt]))
    )
  }), { ...SEEDED, numRuns: 1000 })
})

t.test('strings and names are read as Postgres reads them, and a string that is written back keeps its value', async () => {
  const escapes = fc
    .array(
      fc.constantFrom('\\n', '\\t', '\\101', '\\x41', '\\u00e9', '\\U0001F600', '\\q', '\\\\', "\\'", "''", 'a')
    )
    .map((parts) => `E'${parts.join('')}'`)
  fc.assert(
    fc.property(
      fc
        .oneof(
          strings.map(({ sql }) => sql),
          escapes
        )
        .filter((sql) => !sql.startsWith('U&')),
      awkward,
      (sql, other) => {
        const [token] = tokenize(sql)
        assert.equal(readStringValue(token), firstValue(`select ${sql}`).val.A_Const.sval.sval ?? '')
        assert.equal(firstValue(`select ${quoteLike(token, other)}`).val.A_Const.sval.sval ?? '', other)
      }
    ),
    SEEDED
  )
  const bare = fc.stringMatching(/^[A-Za-zÉé_][\wÉé$]{0,70}$/)
  fc.assert(fc.property(fc.oneof(bare, awkward.map((name) => `"A${name.repeat(3).replaceAll('"', '""')}"`)), (sql) => {
    assert.equal(readName([...tokenize(sql)][0]), firstValue(`select 1 as ${sql}`).name)
  }), SEEDED)
})
