import { execFileSync } from 'node:child_process'
import t from 'tap'
import { code, until } from '../../helpers/app.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { spawnScript } from '../../helpers/process.js'
import { at, fill, listLeftovers, transferApp, values } from './fixture.js'
import { startWriter } from './writer.js'

const server = await testPostgres(t)
const MOVER = new URL('./dying-mover.ts', import.meta.url)
const TARGETS = [
  { isolation: 'schema', server: 'eu' },
  { isolation: 'database', server: 'default' },
  { isolation: 'row', server: 'eu' }
]

async function setUp (t, options = {}) {
  const built = await transferApp(t, server, options)
  const moving = await built.add('moving', { isolation: 'row' }, false)
  const staying = await built.add('staying', {}, false)
  for (const pg of [moving, staying]) await fill(pg, 'same')
  const spawnMover = (target, pattern, signal?) =>
    spawnScript(t, MOVER, [JSON.stringify({ options: built.options, id: 'moving', target, pattern, signal })])
  return { ...built, moving, staying, spawnMover }
}

t.test('a move that is killed at any step leaves the tenant served in one place, and a rerun finishes it', async (t) => {
  const { moving, staying, read, tenancy, transfer, spawnMover, owner, eu } = await setUp(t)
  // Each statement, and whether the switch has happened by then.
  const steps = [
    ['create type', false],
    ['create trigger tenancy_move.*on "[^"]*"."people"', false],
    ['^copy .*photo.* to stdout', false],
    ['count\\(\\*\\)::text as rows', false],
    ['select pg_try_advisory_xact_lock\\(\\d+, ', false],
    ['with copy as', false],
    ['setval\\(\\$1::text::regclass, 0', true],
    ['drop trigger if exists.*tenancy_move|drop function', true]
  ]
  for (const [index, [pattern, hasSwitched]] of steps.entries()) {
    const target = TARGETS[index % TARGETS.length]
    const before = await tenancy.placement('moving')
    const writer = startWriter(moving, staying, index)
    t.equal(await spawnMover(target, pattern).exited, 'SIGKILL', pattern)
    await moving.query('select')
    t.equal((await tenancy.placement('moving')).isolation, hasSwitched ? target.isolation : before.isolation)
    t.equal((await transfer.move('moving', target)).status, hasSwitched ? 'unchanged' : 'moved')
    await writer.stop()
    t.strictSame(await read('moving'), await read('staying'))
    t.strictSame(await listLeftovers(owner, eu), [])
  }
})

t.test('what a killed move has left is removed in the background, and stops no migration', async (t) => {
  const { moving, tenancy, spawnMover, owner, eu, start, write } = await setUp(t)
  t.equal(await spawnMover({ isolation: 'row', server: 'eu' }, 'with copy as').exited, 'SIGKILL')
  await write({ '0001_drop.sql': 'alter table people drop mood, drop moods; drop type mood' })
  t.strictSame((await tenancy.migrations.run()).map(({ status }) => status), ['changed', 'changed'])
  t.strictSame(await values(moving, "update people set email = email || '!' returning 1"), [1, 1])
  t.not((await listLeftovers(owner, eu)).length, 0)
  await start({ transfer: { keepSourceFor: 0 } })
  await until(async () => (await listLeftovers(owner, eu)).length === 0, 20_000)
  t.strictSame(await query(eu.url, 'select count(*)::int from people'), [{ count: 0 }])
  t.equal((await values(moving, 'select id from people')).length, 2)
})

t.test('a mover that freezes before the switch loses its pause, and cannot switch when it wakes', async (t) => {
  const { moving, tenancy, spawnMover, owner, eu } = await setUp(t)
  const { child, exited } = spawnMover({ isolation: 'schema' }, 'with copy as', 'SIGSTOP')
  await until(async () => (await query(owner.asSuperuser, `
    select from pg_sequences where sequencename ~ '^fence_' and last_value <> 0`)).length === 2, 30_000)
  await moving.query("insert into audit (line) values ('after the freeze')")
  child.kill('SIGCONT')
  t.equal(await exited, 3)
  t.equal((await tenancy.placement('moving')).isolation, 'row')
  await tenancy.transfer.move('moving', { isolation: 'schema' })
  t.strictSame(await values(moving, "select 1 from audit where line = 'after the freeze'"), [1])
  t.strictSame(await listLeftovers(owner, eu), [])
})

t.test('a move that is aborted, or that loses its connections, is undone', async (t) => {
  const { moving, staying, read, tenancy, transfer, owner, eu } = await setUp(t)
  const writer = startWriter(moving, staying, 1)
  for (const [index, step] of ['creating', 'copying', 'catching-up', 'verifying', 'pausing', 'switching'].entries()) {
    const stop = new AbortController()
    const options = { ...at(step, () => stop.abort(new Error(step))), signal: stop.signal }
    await t.rejects(transfer.move('moving', TARGETS[index % TARGETS.length], options), { message: step })
    t.strictSame(await listLeftovers(owner, eu), [])
  }
  const cut = at('copying', () => query(server.url, `
    select pg_terminate_backend(pid) from pg_stat_activity where usename = '${eu.user}'`))
  await t.rejects(transfer.move('moving', TARGETS[0], cut), { code: /DATABASE_UNAVAILABLE|TRANSFER_FAILED/ })
  await writer.stop()
  t.strictSame(await listLeftovers(owner, eu), [])
  t.equal((await tenancy.placement('moving')).isolation, 'row')
  t.strictSame(await read('moving'), await read('staying'))
})

t.test('a copy that differs from the original is found before the switch', async (t) => {
  const { read, tenancy, transfer, owner, eu } = await setUp(t)
  const before = await read('moving')
  const target = { isolation: 'schema', server: 'eu', name: 'target' }
  // The move waits for these statements, because it runs in this process and they block it.
  const run = (url, text) => execFileSync(process.execPath, ['-e', `
    const sql = require('postgres').default(process.argv[1]); sql.unsafe(process.argv[2]).then(() => sql.end())`, url, text])
  const faults = [
    ['catching-up', eu, 'update target.seats set visits = 7 where id = 1', /copy of the table "seats" differs/],
    ['catching-up', eu, 'delete from target.tickets where seat = 2', /copy of the table "tickets" differs/],
    ['pausing', eu, 'update target.seats set visits = 7', /copy of the table "seats" differs/],
    ['pausing', owner, 'alter table seats disable trigger user; alter table seats enable trigger user', /altered/],
    ['pausing', owner, 'truncate readings_old', /truncated/]
  ]
  for (const [step, { url }, sql, message] of faults) {
    const spoil = at(step, () => {
      run(url, sql)
      if (step === 'pausing') run(owner.url, 'update seats set visits = visits + 1')
    })
    await t.rejects(transfer.move('moving', target, spoil), { ...code('TRANSFER_FAILED'), message })
  }
  t.equal((await tenancy.placement('moving')).isolation, 'row')
  t.strictSame((await read('moving')).tickets, before.tickets)
  t.strictSame(await listLeftovers(owner, eu), [])
})
