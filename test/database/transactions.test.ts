import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'drizzle-orm'
import t from 'tap'
import { isPlainRead } from '../../lib/database/executor/plain-read.js'
import { code, gate } from '../helpers/app.js'
import { databaseApp, MODES, sqlState, valuesOf } from '../helpers/database.js'
import { testPostgres } from '../helpers/postgres.js'
import { testProxy } from '../helpers/proxy.js'
import { tenantTableSql } from './migrations/folders.js'

const server = await testPostgres(t)
const files = {
  '0000_notes': `${tenantTableSql('notes', 'n integer')}
    create sequence attempts;
    create function allow_slow () returns text language sql as $$ select set_config('statement_timeout', '1min', true) $$`
}
const add = async (db, n) => await valuesOf(db, `insert into notes (n) values (${n}) returning n`)
const take = async (db) => (await valuesOf(db, 'delete from notes returning n')).sort()
const undo = (work) => async (tx) => {
  await work(tx)
  throw new Error('undo')
}
const ignore = () => {}

// These tests spend their time waiting.
t.jobs = 5

for (const isolation of MODES) {
  t.test(`in ${isolation} mode a nested rollback undoes only what its callback did`, async (t) => {
    const db = await (await databaseApp(t, await server.newDatabase(), { files, isolation })).add('a')

    await db.transaction((tx) =>
      Promise.all([tx.transaction(undo((nested) => add(nested, 1))).catch(ignore), add(tx, 2)]))
    t.strictSame(await take(db), [2], 'a statement beside it is kept')

    await db.transaction((tx) => Promise.all([
      tx.transaction(undo((nested) => nested.execute('select pg_sleep(1.3)'))).catch(ignore),
      sleep(20).then(() => add(tx, 1)).then(() => add(tx, 2))
    ]))
    t.strictSame(await take(db), [1, 2], 'however long its statements take')

    await db.transaction(async (tx) => {
      await tx.transaction(async () => await add(tx, 1))
      await tx.transaction(undo(() => add(tx, 2))).catch(ignore)
      await tx.transaction((nested) =>
        Promise.all([nested.transaction(undo(() => add(tx, 3))).catch(ignore), add(tx, 4), add(nested, 5)]))
    })
    t.strictSame(await take(db), [1, 4, 5], 'the outer tx works inside the callback, at any depth')

    await db.transaction(async (tx) => {
      const failing = tx.transaction((nested) => nested.execute('select 1 / 0')).catch(ignore)
      await Promise.all([failing, add(tx, 1)])
    })
    t.strictSame(await take(db), [1], 'its failure does not fail a statement beside it')

    const awaitsSibling = (wrap, sibling = (tx) => add(tx, 1)) => db.transaction(async (tx) => {
      const added = gate()
      const nested = tx.transaction(wrap(() => added.opened)).catch(ignore)
      await sibling(tx)
      added.open()
      await nested
    })
    await awaitsSibling((work) => work)
    t.strictSame(await take(db), [1], 'a callback may await a statement beside it')
    await t.rejects(awaitsSibling(undo), { ...code('UNSAFE_STATEMENT'), message: /Nothing is committed/ })
    t.strictSame(await take(db), [], 'and if it then rolls back, the whole transaction fails')

    await t.resolves(awaitsSibling(undo, (tx) => tx.execute('select count(*) from notes')), 'unless it only read')

    const [begun, late] = [gate(), gate()]
    let forgotten
    await db.transaction(async (tx) => {
      await add(tx, 1)
      forgotten = tx.transaction(async (nested) => {
        await add(nested, 2)
        begun.open()
        await late.opened
      })
      await begun.opened
    })
    late.open()
    await t.rejects(forgotten, code('TRANSACTION_ENDED'))
    t.strictSame(await take(db), [1], 'a nested transaction that is not awaited is not half committed')
  })

  t.test(`in ${isolation} mode a statement that fails on bad data runs once`, async (t) => {
    const options = { files, isolation, maxConnections: 1 }
    const db = await (await databaseApp(t, await server.newDatabase(), options)).add('a')
    const draw = async () => Number((await valuesOf(db, "select nextval('attempts')"))[0])
    const withDraw = (value, cast) =>
      db.execute(sql`select (${value}::text || left(nextval('attempts')::text, 0))::${sql.raw(cast)}`)
    for (const [cast, good, bad, state] of [
      ['integer', '1', 'one', '22P02'],
      ['integer', '1', '99999999999', '22003'],
      ['regproc', 'now', 'no_such_function', '42883']
    ]) {
      await withDraw(good, cast)
      const before = await draw()
      t.equal(await sqlState(withDraw(bad, cast)), state)
      t.equal(await draw(), before + 2, state)
    }
  })
}

t.test('only a SELECT that can change nothing counts as a plain read', async (t) => {
  const reads = ['SELECT 1', 'select count(*) from "a" where (b = $1 or c in (2))', "select 'f(x) for update'"]
  const others = ['select f()', 'select "f" (1)', 'select * from a for update', 'select 1 into a', 'select 1; select 2']
  t.strictSame([...reads, ...others, 'with a as (delete from b) select 1', ''].filter(isPlainRead), reads)
})

t.test('a timeout that the app raises in any way is no outage', async (t) => {
  const options = { files, statementTimeout: 300, maxConnections: 10, maxConnectionsPerTenant: 10 }
  const { add, tenancy } = await databaseApp(t, await server.newDatabase(), options)
  const db = await add('a')
  const slow = 'select pg_sleep(2.8)'
  const inTransaction = (first) => db.transaction(async (tx) => [await tx.execute(first), await tx.execute(slow)])
  await t.resolves(Promise.all([
    inTransaction("select set_config('statement_timeout', '0', true)"),
    inTransaction(sql`select set_config(${'statement_timeout'}, ${'10s'}, true)`),
    inTransaction('select allow_slow()'),
    inTransaction("set local statement_timeout = '1h'"),
    db.transaction((tx) => Promise.all([tx.execute('select allow_slow()'), tx.execute(slow)])),
    db.transaction((tx) => tx.execute(`set local statement_timeout = 0; ${slow}`)),
    db.execute(`set local statement_timeout = 0; ${slow}`),
    db.execute(`select allow_slow(); ${slow}`),
    db.transaction((tx) => tx.execute('select from pg_sleep(0.1);'.repeat(28)))
  ]))
  t.ok(tenancy.stats().connections.default.idle >= 9, 'every connection is kept')
  t.equal(await sqlState(db.transaction((tx) => tx.execute(slow))), '57014', 'the next transaction has the usual one')
})

t.test('a server that stops answering is still noticed after the timeout was raised', async (t) => {
  const proxy = await testProxy(t, await server.newDatabase())
  const db = await (await databaseApp(t, proxy.url, { files, statementTimeout: 300 })).add('a')
  await t.rejects(db.transaction(async (tx) => {
    await tx.execute('set local statement_timeout = 500')
    proxy.forget()
    await tx.execute('select 1')
  }), code('DATABASE_UNAVAILABLE'))
})
