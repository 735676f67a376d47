import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, statSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import net from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import postgres from 'postgres'
import t from 'tap'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { cli, launch, NODE, start } from './launcher.js'
import { testLogins } from './logins.js'
import { all, DEMO_PASSWORD, heading, loggedIn, problem, visitor } from './visitor.js'
import { svgOf, testWorkspaces } from './workspaces.js'
import { buildApp, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { testPostgres } from '../../helpers/postgres.js'
import { freePort } from '../../helpers/programs.js'
import { redisServer, testRedis } from '../../helpers/redis.js'

const SAMPLES = ['acme', 'globex', 'initech']
const PRODUCTION = { NODE_ENV: 'production', PUBLIC_URL: 'https://tracker.example', COOKIE_SECRET: crypto.randomUUID() }

const scratch = await mkdtemp(join(tmpdir(), 'example-app-'))
t.teardown(() => rm(scratch, { recursive: true, force: true }))
const kept = { DATA_DIR: join(scratch, 'kept') }

function processes () {
  return execFileSync('ps', ['-A', '-ww', '-o', 'pid=,ppid=,stat=,command='], { encoding: 'utf8' }).trim().split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , state]) => !state.startsWith('Z'))
    .map(([pid, parent, , ...command]) => ({ pid: Number(pid), parent: Number(parent), command: command.join(' ') }))
}

function descendants (pid, all = processes()) {
  return all.filter(({ parent }) => parent === pid).flatMap((child) => [child, ...descendants(child.pid, all)])
}

async function leavesNothing (t, run, stop) {
  const family = descendants(run.pid)
  t.ok(family.some(({ command }) => command.includes('bin/postgres')), 'Postgres was among its processes')
  await stop()
  await until(() => run.isOver, 20_000)
  t.notOk(existsSync(join(scratch, 'kept/postgres/cluster/postmaster.pid')), 'Postgres had shut down cleanly by then')
  const left = () => processes().filter(({ pid }) => family.some((member) => member.pid === pid))
  await until(() => left().length === 0).catch(() => {})
  t.strictSame(left(), [])
}

async function exportsOwnProjects (t, app) {
  const ada = await loggedIn(app, 'ada')
  for (const slug of SAMPLES) {
    await ada.submit(`localhost/t/${slug}/projects`, { name: `Secret of ${slug}` })
    const { next } = await ada.submit(`localhost/t/${slug}/export`)
    await until(async () => heading(await ada.get(next)) === '200 Your export is ready', 30_000)
    const archive = await unpack(app, ada, `${next}/download`)
    t.strictSame(archive.match(/Secret of \w+/g), [`Secret of ${slug}`])
    for (const other of SAMPLES.filter((other) => other !== slug)) {
      const elsewhere = `${next.replace(`/t/${slug}/`, `/t/${other}/`)}/download`
      t.equal(heading(await ada.get(elsewhere)), '404 This export is not here')
    }
  }
  return ada
}

/** The archive's files as one text. `visitor` would decode the compressed bytes as text. */
async function unpack ({ port }, user, address) {
  const cookie = `login=${user.jar('localhost').get('login')}`
  const response = await fetch(`http://127.0.0.1:${port}${new URL(address).pathname}`, { headers: { cookie } })
  return gunzipSync(await response.arrayBuffer()).toString()
}

await t.test('on its first start', async (t) => {
  const app = await start(t, kept)

  await t.test('it prints addresses that lead to the central site and to each sample by subdomain, domain and path', async (t) => {
    const [ada, cleo] = [await loggedIn(app, 'ada'), await loggedIn(app, 'cleo')]
    const found = {}
    for (const address of app.output.match(/http:\S+/g)) {
      const page = await (address.includes('bakery') ? cleo : ada).get(address)
      found[address.replace(`:${app.port}`, '').slice('http://'.length)] =
        `${page.statusCode} ${all(page, /<title>.* · (.*)</g)}`
    }
    const names = {
      acme: 'Acme',
      globex: 'Globex',
      initech: 'Initech',
      bakery: 'Demo Bakery',
      'bakery-north': 'Bakery North',
      'bakery-south': 'Bakery South'
    }
    t.strictSame(found, {
      'localhost/': '200 Tracker',
      'portal.globex-corp.localhost/': '200 Globex',
      ...Object.fromEntries(
        Object.entries(names).flatMap(([slug, name]) => [
          [`${slug}.localhost/`, `200 ${name}`],
          [`localhost/t/${slug}`, `200 ${name}`]
        ])
      )
    })
  })

  await t.test('it listens on 127.0.0.1 alone', { skip: process.platform !== 'linux' }, async (t) => {
    // The same port on another loopback address is free only if the app did not take it on all of them.
    const beside = net.createServer().listen(app.port, '127.0.0.2')
    await t.resolves(once(beside, 'listening'))
    beside.close()
  })

  await testWorkspaces(t, app)
  await testLogins(t, app)
  await t.test('each tenant exports its own projects, with no Redis', async (t) => {
    await exportsOwnProjects(t, app)
  })

  await t.test('the command line finds the running database by itself', async (t) => {
    t.match(app.output, 'npx fastify-tenancy list --app example-app/app.ts')
    hasFields(t, await cli(t, kept, 'list'), { code: 0, output: /acme[^]*globex[^]*initech/ })
    hasFields(t, await cli(t, kept, 'doctor'), { code: 0 })
    t.equal(statSync(join(scratch, 'kept/database-url')).mode & 0o777, 0o600)
  })

  await t.test('SIGINT ends it with success despite a silent connection, and leaves no process behind', async (t) => {
    await once(net.connect(app.port, '127.0.0.1').on('error', () => {}), 'connect')
    await leavesNothing(t, app, () => process.kill(app.pid, 'SIGINT'))
    t.strictSame(await app.closed, [0, null])
    hasFields(t, await cli(t, kept, 'list'), { code: 1, output: /Set DATABASE_URL, or keep npm start running/ })
  })
})

await t.test('accounts, tenants, projects and logos survive a restart, and Ctrl-C under npm start leaves no process behind', async (t) => {
  const app = await start(t, kept, ['npm', 'start'])
  const ada = await loggedIn(app, 'ada')
  t.equal(heading(await ada.get('localhost/t/hooli/reports')), '200 Reports')
  t.equal(await ada.logo('acme.localhost'), svgOf('acme'))
  for (const slug of SAMPLES) {
    t.strictSame((await ada.projects(`${slug}.localhost`)).sort(), [
      `&lt;b&gt;${slug}`,
      'Getting started',
      'New website',
      `Secret of ${slug}`,
      'Spring launch'
    ])
  }
  await leavesNothing(t, app, () => process.kill(-app.pid, 'SIGINT'))
})

await t.test("it stops when npm's shell dies of SIGTERM without passing it on", async (t) => {
  const app = await start(t, { ...kept, npm_lifecycle_event: 'start' }, ['sh', '-c', '"$@"; true', 'sh', ...NODE])
  await leavesNothing(t, app, () => process.kill(app.pid, 'SIGTERM'))
})

await t.test('a port that is taken, or is no port, gets a clear message', async (t) => {
  const holder = net.createServer().listen(0, '127.0.0.1')
  t.teardown(() => holder.close())
  await once(holder, 'listening')
  const { port } = holder.address()
  for (const [PORT, message] of [[String(port), `Port ${port} is in use`], ['web', 'PORT must be a number']]) {
    const run = launch(t, { ...kept, PORT })
    t.strictSame(await run.closed, [1, null])
    t.match(run.output, message)
  }
})

await t.test('in production it refuses to start with the demo secret, a short one, or no https address', async (t) => {
  for (const [change, message] of [
    [{ COOKIE_SECRET: '' }, 'set COOKIE_SECRET'],
    [{ COOKIE_SECRET: 'short' }, 'set COOKIE_SECRET'],
    [{ PUBLIC_URL: 'http://tracker.example' }, 'set PUBLIC_URL']
  ]) {
    const run = launch(t, { ...kept, ...PRODUCTION, ...change })
    t.strictSame(await run.closed, [1, null])
    t.match(run.output, message)
  }
})

await t.test('in production it makes no samples and no demo logins, and its cookies are bound to https and their host', async (t) => {
  const { url } = await testPostgres(t)
  const app = await start(t, {
    ...PRODUCTION,
    DATABASE_URL: url,
    DATA_DIR: join(scratch, 'production'),
    PORT: String(await freePort())
  })
  const sql = postgres(url, { max: 1 })
  t.teardown(() => sql.end())
  const user = visitor(app, 'tracker.example')
  t.equal((await user.get('acme.tracker.example')).statusCode, 404)
  t.notMatch(app.output + (await user.get('tracker.example/login')).body, DEMO_PASSWORD)

  const form = { name: 'Real', slug: 'real', userName: 'Rae', email: 'rae@example.com', password: 'a long password' }
  t.equal(
    problem(await user.submit('tracker.example/signup', { ...form, password: DEMO_PASSWORD })),
    '400 password: Choose another password'
  )
  hasFields(t, await user.follow(await user.submit('tracker.example/signup', form)), {
    statusCode: 200,
    url: 'real.tracker.example/'
  })
  for (const line of user.setCookies) t.match(line, /^__Host-.*; Secure/)
  const stored = await sql`select email, password_hash from users`
  t.equal(stored.length, 1)
  hasFields(t, stored[0], { email: form.email, password_hash: /^scrypt:[0-9a-f]{32}:[0-9a-f]{64}$/ })

  await sql`update sessions set expires_at = now() - interval '1 second'`
  t.equal(heading(await user.get('real.tracker.example')), '200 Log in', 'a session ends when its time is up')
  t.equal(await app.stop(), 0)
})

await t.test('on the database at DATABASE_URL', async (t) => {
  const { url } = await testPostgres(t)
  const env = { DATABASE_URL: url, DATA_DIR: join(scratch, 'external') }
  const { tenants } = (await buildApp(t, { store: postgresStore({ url }) }, { seed: false })).tenancy

  await t.test('a seeding that was cut short is finished, a tenant with no tables gets them, and no Postgres of its own is started', async (t) => {
    await tenants.create({ id: 'acme', data: { name: 'Half made' } }, { provision: false })
    await tenants.create({ id: 'older' })
    const app = await start(t, env)
    const ada = await loggedIn(app, 'ada')
    t.strictSame(await ada.projects('older.localhost'), ['Getting started'])
    hasFields(
      t,
      [(await ada.get('acme.localhost')).body, (await ada.get('globex.localhost')).body],
      [/What Half made is working on/, /What Globex is working on/]
    )
    t.notOk(existsSync(join(env.DATA_DIR, 'postgres')))
    t.equal(await app.stop(), 0)
  })

  await t.test('it stops if a pending migration fails, and applies what is left at the next start', async (t) => {
    const sql = postgres(url, { max: 1 })
    t.teardown(() => sql.end())
    hasFields(t, await cli(t, env, 'rollback', '--steps', '5', '--yes'), { code: 0 })
    await sql`create table tenant_globex.tasks ()`
    const refused = launch(t, env)
    t.strictSame(await refused.closed, [1, null])
    t.match(refused.output, /Could not migrate globex\n.*0001_tasks.*\n.*"tasks" already exists/)

    await sql`drop table tenant_globex.tasks`
    const app = await start(t, env)
    t.strictSame(app.output.match(/^Migrated .*/gm), [
      'Migrated globex: 0001_tasks, 0002_project_context, 0003_attachments_and_customers, 0004_movable_keys'
    ])
    const ada = await loggedIn(app, 'ada')
    t.equal(heading(await ada.follow(await ada.submit('localhost/t/globex/projects', { name: 'Anew' }))), '200 Anew')
    t.equal(await app.stop(), 0)
  })

  await t.test('a seed that was renamed, deleted or purged does not come back', async (t) => {
    await tenants.update('acme', { slug: 'apex' })
    for (const remove of [tenants.delete, tenants.purge]) {
      await remove('globex')
      const app = await start(t, env)
      t.match(app.output, 'http://apex.localhost')
      t.notMatch(app.output, /(acme|globex)\.localhost/)
      for (const address of ['acme.localhost', 'globex.localhost']) {
        t.equal((await visitor(app).get(address)).statusCode, 404)
      }
      t.equal(await app.stop(), 0)
    }
  })

  await t.test('in production, the demo logins of a database that once ran the demo are refused', async (t) => {
    const app = await start(t, { ...env, ...PRODUCTION, PORT: String(await freePort()) })
    t.equal(
      problem(await visitor(app, 'tracker.example').logIn('operator')),
      '401 password: The email or the password is wrong'
    )
    t.equal(await app.stop(), 0)
  })
})

await t.test('each tenant exports its own projects through a worker on Redis, which also holds the cache', { skip: redisServer.skip }, async (t) => {
  const redis = await testRedis(t)
  const app = await start(t, { DATA_DIR: join(scratch, 'redis'), REDIS_URL: redis.url })
  const ada = await exportsOwnProjects(t, app)
  await ada.get('acme.localhost/')
  t.equal((await redis.client({ db: 0 }).keys('*:cache:*summary')).length, 1)
  process.kill(-app.pid, 'SIGINT')
  t.strictSame(await app.closed, [0, null])
})
