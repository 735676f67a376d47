// Quick reads of different tenants share a connection. None may see, wait for or fail with another tenant's.
import fc from 'fast-check'
import postgres from 'postgres'
import t from 'tap'
import tenantTransfer from '../../plugins/transfer.js'
import { until } from '../helpers/app.js'
import { databaseApp } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { testProxy } from '../helpers/proxy.js'

const server = await testPostgres(t)
/** As many as fill a pipeline. */
const IDS = [...'abcdefgh']
// `act` lets a text that looks like a plain read do anything, for the tenants whose note says so.
const files = {
  '0000_init': `
    create table notes (tenant_id text not null default nullif(current_setting('tenancy.tenant_id', true), ''),
      id integer, body text, action text not null default 'select', primary key (tenant_id, id));
    alter table notes enable row level security;
    create policy tenancy_base on notes as permissive for all to public using (true) with check (true);
    create policy tenancy_isolation on notes as restrictive for all to public
      using (tenant_id = nullif(current_setting('tenancy.tenant_id', true), ''))
      with check (tenant_id = nullif(current_setting('tenancy.tenant_id', true), ''));
    create function act (action text) returns text language plpgsql as $$ begin execute action; return ''; end $$;
    create view report with (security_invoker) as
      select id, body || act(action) as body, pg_backend_pid() as pid, current_setting('app.mark', true) as mark,
        current_setting('statement_timeout') = '10ms' as joined
      from notes`
}
const READ = 'select * from report where id = $1'

async function setUp (t, isolation, { url = undefined, canMove = false, ...options } = {}) {
  url ??= await server.newDatabase()
  const { tenancy, tenants, app } = await databaseApp(t, url, { files, isolation, ...options })
  if (canMove) await app.register(tenantTransfer)
  const pools = {}
  for (const id of IDS) {
    await tenants.create({ id })
    pools[id] = await tenancy.run(id, (scope) => scope.pg)
    await pools[id].query('insert into notes (id, body) values (1, $1)', [id])
  }
  const read = async (id, value = 1) => (await pools[id].query(READ, [value])).rows[0]
  /** Runs reads until the other tenants' join the first one's pipeline. A busy machine can take several tries. */
  async function warmUp () {
    for (let n = 0; n < 65; n++) await read(IDS[n % IDS.length])
    let rows
    await until(async () => {
      rows = await Promise.all(IDS.map((id) => read(id)))
      return rows.slice(1).every(({ joined }) => joined)
    }, 100_000)
    return rows
  }
  const readAll = async () => await Promise.all(IDS.map((id) => read(id)))
  const setAction = async (id, action) => await pools[id].query('update notes set action = $1', [action])
  return { url, app, tenancy, tenants, pools, read, readAll, warmUp, setAction }
}

/** Holds an advisory lock. A statement that asks for it is blocked for exactly as long as the test wants. */
async function holdLock (t, url) {
  const sql = postgres(url, { max: 1 })
  t.teardown(() => sql.end())
  await sql`select pg_advisory_lock(1)`
  return async () => await sql`select pg_advisory_unlock(1)`
}

for (const isolation of ['row', 'schema']) {
  t.test(`in ${isolation} mode quick reads share one connection, each as its own tenant`, async (t) => {
    const rows = await (await setUp(t, isolation)).warmUp()
    t.strictSame(rows.map(({ body }) => body), IDS)
    t.equal(rows[0].joined, false, 'the read that acquired the connection has its usual timeout')
    t.equal(new Set(rows.map(({ pid }) => pid)).size, 1)
  })

  for (const blocked of ['a', 'b']) {
    const which = blocked === 'a' ? 'opens' : 'joins'
    const actions = {
      'waits for a lock': 'select pg_advisory_xact_lock_shared(1)',
      'is slow': `do $$ begin
        while not pg_try_advisory_xact_lock_shared(1) loop perform pg_sleep(0.02); end loop; end $$`
    }
    for (const [name, action] of Object.entries(actions)) {
      t.test(`in ${isolation} mode nobody waits for a read that ${which} a pipeline and ${name}`, async (t) => {
        const { url, read, warmUp, setAction } = await setUp(t, isolation)
        await setAction(blocked, action)
        await warmUp()
        const unlock = await holdLock(t, url)
        const reads = Object.fromEntries(IDS.map((id) => [id, read(id)]))
        const others = IDS.filter((each) => each !== blocked)
        const rows = await Promise.all(others.map((id) => reads[id]))
        t.strictSame(rows.map(({ body }) => body), others)
        t.ok(rows.some(({ joined }) => joined))
        t.equal((await read('d')).body, 'd')
        await unlock()
        hasFields(t, await reads[blocked], { body: blocked, joined: false }, 'and it succeeds in the end')
      })
    }
  }

  t.test(`in ${isolation} mode a read leaves nothing for the next one in its pipeline`, async (t) => {
    const { warmUp, setAction } = await setUp(t, isolation)
    await setAction('b', `select set_config('app.mark', 'secret', false), set_config('tenancy.tenant_id', 'b', false),
      set_config('search_path', current_setting('search_path'), false)`)
    const [a, , ...rest] = await warmUp()
    t.strictSame([a, ...rest].map(({ body, mark }) => body + (mark ?? '')), [...'acdefgh'])
  })

  t.test(`in ${isolation} mode a read that writes through a view loses no write, and leaves pipelines`, async (t) => {
    const { readAll, warmUp, setAction, pools } = await setUp(t, isolation)
    await warmUp()
    const write = 'do $$ begin insert into notes (id) select max(id) + 1 from notes; exception when others then end $$'
    for (const id of IDS) await setAction(id, write)
    const joined = []
    for (let n = 0; n < 40; n++) joined.push((await readAll()).some((row) => row.joined))
    t.strictSame([joined[0], joined.at(-1)], [true, false])
    t.strictSame((await pools.b.query('select count(*)::int from notes')).rows, [{ count: 41 }])
  })

  t.test(`in ${isolation} mode failing reads, writes and lost connections never give a wrong answer`, async (t) => {
    const { url, pools, read, warmUp, tenancy } = await setUp(t, isolation, { maxConnections: 3 })
    await warmUp()
    const kill = `select pg_terminate_backend(pid) from pg_stat_activity
      where datname = current_database() and application_name = 'fastify-tenancy database'`
    const steps = {
      read: async (id) => (await read(id)).body,
      badValue: (id) => read(id, 'one').catch((error) => error.code === '22P02' ? id : Promise.reject(error)),
      write: async (id) =>
        (await pools[id].query('update notes set id = 1 returning body')).rows.map(({ body }) => body).join()
    }
    const step = fc.tuple(fc.constantFrom(...IDS), fc.constantFrom('read', 'read', 'read', 'read', 'write'))
    const rounds = fc.sample(fc.array(step, { minLength: 4, maxLength: 12 }), { seed: 7, numRuns: 300 })
    const wrong = []
    for (const [index, round] of rounds.entries()) {
      if (index % 3 === 0) round[index % 4][1] = 'badValue'
      const killing = index % 60 === 30 ? query(url, kill) : undefined
      const isOver = { value: killing === undefined }
      killing?.then(() => { isOver.value = true })
      do {
        const answers = await Promise.all(round.map(([id, name]) => steps[name](id).catch((error) => error.code)))
        wrong.push(...answers.filter((answer, at) =>
          answer !== round[at][0] && answer !== 'FST_TENANCY_DATABASE_UNAVAILABLE'))
      } while (!isOver.value)
    }
    t.strictSame(wrong, [])
    await until(() => tenancy.stats().connections.default.inUse === 0)
  })
}

t.test('a read that fails in a pipeline gets its own error, and the others their rows', async (t) => {
  const { read, warmUp } = await setUp(t, 'row')
  await warmUp()
  const answers = await Promise.all(IDS.map((id) => read(id, id === 'b' ? 'one' : 1).catch((error) => error)))
  t.strictSame(answers.map(({ body, code }) => body ?? code), IDS.with(1, '22P02'))
})

for (const [name, change] of [
  ['takes 4 ms', "action = 'select pg_sleep(0.004)'"],
  ['takes 30 ms', "action = 'select pg_sleep(0.03)'"],
  ['has a large result', "body = repeat('x', 200000)"]
]) {
  t.test(`a tenant whose read ${name} is kept out of pipelines, and the others go on using them`, async (t) => {
    const { readAll, warmUp, pools } = await setUp(t, 'row')
    await warmUp()
    await pools.b.query(`update notes set ${change}`)
    const isExcluded = (rows) => !rows[1].joined && rows[2].joined
    await until(async () => isExcluded(await readAll()) && isExcluded(await readAll()), 60_000)
    await pools.b.query("update notes set action = 'select', body = 'b'")
    for (let n = 0; n < 5; n++) t.equal((await readAll())[1].joined, false)
  })
}

t.test('a read that has met a lock is not pipelined while the lock lasts', async (t) => {
  const { url, read, readAll, warmUp, setAction } = await setUp(t, 'row')
  await warmUp()
  await setAction('b', 'select pg_advisory_xact_lock_shared(1)')
  const unlock = await holdLock(t, url)
  const blocked = readAll()
  await until(async () => (await query(url, `select from pg_locks
    where locktype = 'advisory' and not granted and waitstart < now() - interval '0.2 s'
      and database = (select oid from pg_database where datname = current_database())`)).length > 0)
  t.strictSame((await Promise.all([read('c'), read('d')])).map(({ joined }) => joined), [false, false])
  await unlock()
  await blocked
})

t.test('a function that handles errors gives the same answer behind a short lock', async (t) => {
  const { url, read, warmUp, setAction } = await setUp(t, 'row')
  await warmUp()
  await setAction('b', `do $$ begin
    perform pg_advisory_xact_lock_shared(1); perform set_config('app.mark', 'waited', true);
    exception when others then null; end $$`)
  const unlock = await holdLock(t, url)
  const [a, b] = [read('a'), read('b')]
  await a
  await unlock()
  t.equal((await b).mark, 'waited')
})

t.test('with a limit of one connection, a read does not see a write that was started after it', async (t) => {
  const { read, setAction, pools } = await setUp(t, 'row', { maxConnectionsPerTenant: 1 })
  for (let n = 0; n < 200; n++) await read('a')
  await setAction('b', 'select pg_sleep(0.03)')
  const [, row] = await Promise.all([read('a'), read('b'), pools.b.query("update notes set body = 'later'")])
  t.equal(row.body, 'b')
})

t.test('if the read that opened a pipeline cannot be sent, the others are still answered', async (t) => {
  const { read, warmUp, pools, tenancy } = await setUp(t, 'row')
  await warmUp()
  const refused = pools.a.query(READ, Array(70_000).fill(1)).catch((error) => error.code)
  const others = Promise.all([read('b'), read('c')])
  t.equal(await refused, 'MAX_PARAMETERS_EXCEEDED')
  const { inUse } = tenancy.stats().connections.default
  const rows = await others
  t.strictSame(rows.map(({ body }) => body), ['b', 'c'])
  // On a busy machine a read can run out of time, and then has a connection of its own.
  t.ok(inUse <= rows.filter(({ joined }) => !joined).length)
})

t.test('a tenant has one read in a pipeline, and no more statements at once than its limit', async (t) => {
  const { url, read, warmUp, pools, tenancy } = await setUp(t, 'row', { maxConnectionsPerTenant: 2 })
  await warmUp()
  const [, first, second] = await Promise.all([read('a'), read('b'), read('b')])
  t.notOk(first.joined && second.joined)

  const unlock = await holdLock(t, url)
  const slow = [1, 2].map(() => pools.b.query('select pg_advisory_xact_lock_shared(1)'))
  const [a, b] = [read('a'), read('b')]
  await a
  t.equal(tenancy.stats().connections.default.waiting, 1)
  await unlock()
  await Promise.all(slow)
  t.equal((await b).body, 'b')
})

t.test('statements that are slow, call a function or have large parameters are never pipelined', async (t) => {
  const { pools, warmUp, read, setAction } = await setUp(t, 'row')
  await warmUp()
  async function everJoins (text, values = []) {
    let hasJoined = false
    for (let n = 0; n < 40; n++) {
      const results = await Promise.all(IDS.map((id) => pools[id].query(text, values)))
      hasJoined ||= results.some(({ rows }) => rows[0].joined)
    }
    return hasJoined
  }
  t.equal(await everJoins('select joined, random() from report'), false)
  t.equal(await everJoins('select joined from report where body <> $1', ['x'.repeat(9000)]), false)
  for (const id of IDS) await setAction(id, 'select pg_sleep(0.002)')
  t.equal(await everJoins('select joined, body from report'), false)
  await until(async () => !(await Promise.all(IDS.map((id) => read(id)))).some(({ joined }) => joined), 60_000)
  t.pass('a statement that has become slow stops being pipelined')
})

t.test('when the server stops answering, every read in a pipeline fails with a coded error', async (t) => {
  const proxy = await testProxy(t, await server.newDatabase())
  const { read, warmUp, tenancy } = await setUp(t, 'row', { url: proxy.url, statementTimeout: 1000 })
  await warmUp()
  proxy.forget()
  const codes = await Promise.all(IDS.map((id) => read(id).catch((error) => error.code)))
  t.strictSame(codes, IDS.map(() => 'FST_TENANCY_DATABASE_UNAVAILABLE'))
  await until(() => tenancy.stats().connections.default.inUse === 0)
  t.equal((await read('b')).body, 'b')
})

t.test("a role that one tenant's statement leaves on the session fails no other tenant", async (t) => {
  const { pools, read } = await setUp(t, 'schema', { maxConnections: 1 })
  const leaveRole = async () => await pools.a.query(
    "select set_config('role', current_user, false), set_config('search_path', 'elsewhere', false)"
  )
  await leaveRole()
  t.equal((await read('b')).body, 'b')
  await leaveRole()
  const client = await pools.b.connect()
  await client.query('begin')
  t.strictSame((await client.query('select body from notes')).rows, [{ body: 'b' }])
  await client.query('commit')
  client.release()
})

t.test('pipelined reads follow a tenant that moves, and fail for one that is purged', async (t) => {
  const { tenancy, tenants, read, readAll, warmUp } = await setUp(t, 'row', { canMove: true })
  await warmUp()
  const state = { isMoving: true, answers: new Set(), hasJoined: false }
  const moving = tenancy.transfer.move('b', { isolation: 'schema' }).finally(() => { state.isMoving = false })
  while (state.isMoving) {
    const rows = await readAll()
    state.answers.add(rows.map(({ body }) => body).join(''))
    state.hasJoined ||= rows.some(({ joined }) => joined)
  }
  await moving
  t.strictSame([[...state.answers], state.hasJoined], [[IDS.join('')], true])

  await tenants.delete('c')
  await tenants.purge('c')
  const [a, c, d] = await Promise.allSettled([read('a'), read('c'), read('d')])
  t.strictSame([a.value.body, c.reason.code, d.value.body], ['a', 'FST_TENANCY_NOT_FOUND', 'd'])
})

t.test('closing the app waits for the reads of a pipeline', async (t) => {
  const { app, readAll, warmUp } = await setUp(t, 'row')
  await warmUp()
  const [rows] = await Promise.all([readAll(), app.close()])
  t.strictSame(rows.map(({ body }) => body), IDS)
})

t.test('with prepare: false no read is pipelined', async (t) => {
  const { read } = await setUp(t, 'row', { options: { prepare: false } })
  const rows = []
  for (let n = 0; n < 60; n++) rows.push(...await Promise.all(IDS.map((id) => read(id))))
  t.notOk(rows.some(({ joined }) => joined))
})
