// Quick reads of different tenants share a connection. None may see, wait for or fail with another tenant's.
import fc from 'fast-check'
import postgres from 'postgres'
import t from 'tap'
import { until } from '../helpers/app.js'
import { databaseApp } from '../helpers/database.js'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { testProxy } from '../helpers/proxy.js'

const server = await testPostgres(t)
const IDS = ['a', 'b', 'c', 'd']
const TENANT = "current_setting('tenancy.tenant_id')"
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
        current_setting('transaction_read_only') = 'on' as joined, current_setting('lock_timeout') as lock_timeout
      from notes`
}
const READ = 'select * from report where id = $1'

async function setUp (t, isolation, { url = undefined, ...options } = {}) {
  url ??= await server.newDatabase()
  const { tenancy, tenants, app } = await databaseApp(t, url, { files, isolation, ...options })
  const pools = {}
  for (const id of IDS) {
    await tenants.create({ id })
    pools[id] = await tenancy.run(id, (scope) => scope.pg)
    await pools[id].query('insert into notes (id, body) values (1, $1)', [id])
  }
  const read = async (id, value = 1) => (await pools[id].query(READ, [value])).rows[0]
  /** Runs reads until the last three tenants' join the first one's pipeline. A busy machine can take several tries. */
  async function warmUp () {
    for (let n = 0; n < 40; n++) await read(IDS[n % 4])
    let rows
    await until(async () => {
      for (let n = 0; n < 8; n++) await read('a')
      rows = await Promise.all(IDS.map((id) => read(id)))
      return rows.slice(1).every(({ joined }) => joined)
    }, 100_000)
    return rows
  }
  const setAction = async (id, action) => await pools[id].query('update notes set action = $1', [action])
  return { url, app, tenancy, tenants, pools, read, warmUp, setAction }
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
    t.equal(rows[0].joined, false, 'the read that acquired the connection has no further limits')
    t.equal(rows[0].lock_timeout, '0')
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
        for (const id of IDS.filter((each) => each !== blocked)) t.equal((await reads[id]).body, id)
        t.equal((await read('d')).body, 'd')
        await unlock()
        hasFields(t, await reads[blocked], { body: blocked, joined: false }, 'and it succeeds in the end')
      })
    }
  }

  t.test(`in ${isolation} mode a read leaves nothing for the next one in its pipeline`, async (t) => {
    const { read, warmUp, setAction } = await setUp(t, isolation)
    await warmUp()
    await setAction('b', `select set_config('app.mark', 'secret', false), set_config('tenancy.tenant_id', 'b', false),
      set_config('role', current_user, false), set_config('search_path', current_setting('search_path'), false)`)
    const [a, , c, d] = await Promise.all(IDS.map((id) => read(id)))
    t.strictSame([a, c, d].map(({ body, mark }) => body + (mark ?? '')), ['a', 'c', 'd'])
  })

  t.test(`in ${isolation} mode a read that writes through a view writes once, and joins no more pipelines`, async (t) => {
    const { read, warmUp, setAction, pools } = await setUp(t, isolation)
    await warmUp()
    await setAction('b', `insert into notes (id) select max(id) + 1 from notes where ${TENANT} = 'b'`)
    t.strictSame((await Promise.all(IDS.map((id) => read(id)))).map(({ body }) => body), IDS)
    t.strictSame((await pools.b.query('select id from notes order by id')).rows, [{ id: 1 }, { id: 2 }])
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
      // A tenant whose read has failed joins no pipeline for a while, so the failures come last.
      if (index > 250) round[index % 4][1] = 'badValue'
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
  t.strictSame(answers.map(({ body, code }) => body ?? code), ['a', '22P02', 'c', 'd'])
  t.equal((await Promise.all(IDS.map((id) => read(id))))[1].joined, false, 'its tenant then stays out of pipelines')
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

t.test('with prepare: false no read is pipelined', async (t) => {
  const { read } = await setUp(t, 'row', { options: { prepare: false } })
  const rows = []
  for (let n = 0; n < 60; n++) rows.push(...await Promise.all(IDS.map((id) => read(id))))
  t.notOk(rows.some(({ joined }) => joined))
})
