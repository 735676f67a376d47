import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, statSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import net from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import postgres from 'postgres'
import t from 'tap'
import { postgresStore } from '../plugins/stores/postgres.js'
import { buildApp, overHttp, until } from './helpers/app.js'
import { testPostgres } from './helpers/postgres.js'
import { redisServer, testRedis } from './helpers/redis.js'

const ROOT = fileURLToPath(new URL('..', import.meta.url))
const NODE = [process.execPath, '--import=tsx', 'example-app/server.ts']
const MODES = { acme: 'database', globex: 'schema', initech: 'row' }

t.setTimeout(300_000)
const scratch = await mkdtemp(join(tmpdir(), 'example-app-'))
t.teardown(() => rm(scratch, { recursive: true, force: true }))

function launch (t, env, command = NODE) {
  // `env -u` keeps tap's slow loaders out of the child.
  const child = spawn('/usr/bin/env', ['-u', 'NODE_OPTIONS', ...command], {
    cwd: ROOT, detached: true, env: { ...process.env, PORT: '0', DATABASE_URL: '', REDIS_URL: '', DATA_DIR: join(scratch, 'kept'), ...env }
  })
  const run = { pid: child.pid, output: '', isOver: false, closed: once(child, 'close').finally(() => { run.isOver = true }) }
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => { run.output += text })
  t.teardown(async () => {
    if (!run.isOver) process.kill(-run.pid, 'SIGKILL')
    await run.closed
  })
  return run
}

async function cli (t, env, ...args) {
  const run = launch(t, env, [process.execPath, 'dist/plugins/cli.js', ...args, '--app', 'example-app/app.ts'])
  const [code] = await run.closed
  return { code, output: run.output }
}

async function start (t, env = {}, command = NODE) {
  const run = launch(t, env, command)
  await until(() => run.isOver || run.output.includes('Ctrl-C'), 90_000)
  if (run.isOver) throw new Error(`The launcher ended:\n${run.output}`)
  const port = Number(/localhost:(\d+)/.exec(run.output)[1])
  const send = (address, options = {}) => {
    const url = new URL(address.startsWith('http:') ? address : `http://${address}`)
    return overHttp(port, `${url.hostname}:${port}`, url.pathname, options)
  }
  const post = async (address, body) => {
    const encoded = new Response(body)
    return send(address, { method: 'POST', headers: Object.fromEntries(encoded.headers), body: Buffer.from(await encoded.arrayBuffer()) })
  }
  return Object.assign(run, {
    port,
    get: send,
    submit: (address, fields = {}) => post(address, new URLSearchParams(fields)),
    async projects (home) {
      const { body } = await send(`${home}/projects`)
      return [...body.matchAll(/<li><a href="[^"]+">(.*?)<\/a>/g)].map(([, name]) => name)
    },
    async tasks (address) {
      const { body } = await send(address)
      return [...body.matchAll(/<td>(.*)<\/td>\s*<td>(?:Done|<form method="post" action="([^"]+)")/g)].map(([, title, tick]) => ({ title, tick }))
    },
    signUp: (fields) => post('localhost/signup', new URLSearchParams(fields)),
    upload (address, content, type = 'image/png') {
      const form = new FormData()
      form.set('logo', new Blob([content], { type }), 'any name.png')
      return post(address, form)
    },
    async logoUrl (address) { return /<img src="([^"]+)"/.exec((await send(address)).body)?.[1] },
    async logo (address) { return (await send(await this.logoUrl(address))).body },
    async stop (signal = 'SIGTERM') {
      process.kill(run.pid, signal)
      return (await run.closed)[0]
    }
  })
}

const heading = ({ statusCode, body }) => `${statusCode} ${/<h1>(.*)<\/h1>/.exec(body)?.[1]}`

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
  t.same(left(), [])
}

await t.test('on its first start', async (t) => {
  const app = await start(t)

  await t.test('it prints addresses that lead to the central site and to each seed by subdomain, domain and path', async (t) => {
    const found = {}
    for (const address of app.output.match(/http:\S+/g)) found[address.replace(`:${app.port}`, '')] = heading(await app.get(address))
    t.strictSame(found, {
      'http://localhost/': '200 Workspaces',
      'http://acme.localhost/': '200 Acme',
      'http://localhost/t/acme': '200 Acme',
      'http://globex.localhost/': '200 Globex',
      'http://portal.globex-corp.localhost/': '200 Globex',
      'http://localhost/t/globex': '200 Globex',
      'http://initech.localhost/': '200 Initech',
      'http://localhost/t/initech': '200 Initech'
    })
  })

  await t.test('an unknown tenant gets a friendly page that links to signup', async (t) => {
    for (const address of ['nobody.localhost', 'nobody.example', 'localhost/t/nobody']) {
      const page = await app.get(address)
      t.equal(heading(page), '404 There is no workspace here')
      t.match(page.body, `<a href="http://localhost:${app.port}/">create a workspace</a>`)
    }
  })

  await t.test("a tenant's host serves neither signup nor another tenant's path", async (t) => {
    t.equal((await app.get('acme.localhost/signup', { method: 'POST' })).statusCode, 404)
    t.equal(heading(await app.get('acme.localhost/t/globex')), '403 This page is not available')
  })

  await t.test('only the pro plan opens the reports', async (t) => {
    for (const address of ['acme.localhost/reports', 'localhost/t/acme/reports']) t.equal(heading(await app.get(address)), '200 Reports')
    for (const address of ['globex.localhost/reports', 'localhost/t/globex/reports']) {
      t.equal(heading(await app.get(address)), '403 This page needs the pro plan')
    }
  })

  await t.test('signup leads to the new workspace, whose name is escaped wherever it shows', async (t) => {
    const { statusCode, headers } = await app.signUp({ name: '<i>Hooli</i>', slug: ' Hooli ', plan: 'pro' })
    t.same([statusCode, headers.location], [303, `http://hooli.localhost:${app.port}/`])
    for (const address of [headers.location, 'hooli.localhost/reports', 'localhost']) {
      const { body } = await app.get(address)
      t.match(body, '&#60;i&#62;Hooli')
      t.notMatch(body, '<i>')
    }
  })

  await t.test('each sample is in a mode of its own, and a signup shares tables with one of them', async (t) => {
    for (const [slug, mode] of Object.entries({ ...MODES, hooli: 'row' })) t.match((await app.get(`${slug}.localhost`)).body, `<strong>${mode}</strong> isolation`)
  })

  await t.test('projects and tasks', async (t) => {
    const slugs = [...Object.keys(MODES), 'hooli']
    const made = {}

    await t.test('each tenant lists its own, escaped, by subdomain and by path', async (t) => {
      for (const slug of slugs) {
        const page = (await app.submit(`${slug}.localhost/projects`, { name: `<b>${slug}` })).headers.location
        const projectId = page.split('/').at(-1)
        for (const title of [`<i>${slug}`, 'Second']) await app.submit(`localhost/t/${slug}/tasks`, { projectId, title })
        made[slug] = { page, projectId, tasks: await app.tasks(page) }
      }
      for (const slug of slugs) {
        for (const home of [`${slug}.localhost`, `localhost/t/${slug}`]) t.same((await app.projects(home)).sort(), [`&#60;b&#62;${slug}`, 'Getting started'])
        t.same(made[slug].tasks.map(({ title }) => title), [`&#60;i&#62;${slug}`, 'Second'])
        t.notMatch((await app.get(made[slug].page)).body, '<b>')
      }
    })

    await t.test("another tenant's id in a URL or a form reaches nothing", async (t) => {
      for (const [owner, { page, projectId, tasks }] of Object.entries(made)) {
        for (const home of slugs.filter((slug) => slug !== owner).flatMap((slug) => [`${slug}.localhost`, `localhost/t/${slug}`])) {
          t.same([
            await app.get(`${home}/projects/${projectId}`),
            await app.submit(`${home}/tasks`, { projectId, title: 'Stray' }),
            await app.submit(`${home}/tasks`, { projectId, title: '' }),
            await app.submit(home + new URL(tasks[0].tick).pathname)
          ].map(heading), [...Array(3).fill('404 There is no such project'), '404 There is no such task'], `${owner}'s ids at ${home}`)
        }
        t.same(await app.tasks(page), tasks)
      }
    })

    await t.test('its owner ticks off one task, and the other stays open', async (t) => {
      for (const { page, tasks: [first, second] } of Object.values(made)) {
        t.equal((await app.submit(first.tick)).headers.location, page)
        t.strictSame(await app.tasks(page), [{ title: first.title, tick: undefined }, second])
      }
    })

    await t.test('bad input is refused', async (t) => {
      const { projectId } = made.initech
      t.match(await app.submit('initech.localhost/projects', { name: '<b>initech' }), { statusCode: 409, body: 'already a project called &#60;b&#62;initech' })
      for (const line of [' ', 'x'.repeat(61), 'a\0b']) {
        t.match(await app.submit('initech.localhost/projects', { name: line }), { statusCode: 400, body: 'The name must be one line' })
        t.match(await app.submit('initech.localhost/tasks', { projectId, title: line }), { statusCode: 400, body: 'The title must be one line' })
      }
      for (const id of ['1', `urn:uuid:${projectId}`]) {
        t.equal((await app.get(`initech.localhost/projects/${id}`)).statusCode, 400)
        t.equal((await app.submit('initech.localhost/tasks', { projectId: id, title: 'Task' })).statusCode, 400)
      }
    })
  })

  await t.test('the command line finds the running database by itself', async (t) => {
    t.match(app.output, 'npx fastify-tenancy list --app example-app/app.ts')
    t.match(await cli(t, {}, 'list'), { code: 0, output: /acme[^]*globex[^]*initech/ })
    t.match(await cli(t, {}, 'doctor'), { code: 0 })
    t.equal(statSync(join(scratch, 'kept/database-url')).mode & 0o777, 0o600)
  })

  await t.test('a refused signup shows the reason beside its field, and keeps what was typed', async (t) => {
    for (const [name, slug, status, field, reason] of [
      ['Mine', 'acme', 409, 'slug', 'is taken'],
      ['Mine', 'admin', 400, 'slug', 'is reserved'],
      ['Mine', '', 400, 'slug', 'letters, digits'],
      [' ', 'mine', 400, 'name', '1 to 60'],
      ['x'.repeat(61), 'mine', 400, 'name', '1 to 60']
    ]) {
      const { statusCode, body } = await app.signUp({ name, slug, plan: 'pro' })
      t.equal(statusCode, status)
      t.match(body, new RegExp(`name="${field}".*\\s*<p class="error"[^>]*>[^<]*${reason}`))
      for (const kept of [`name="name" value="${name}"`, `name="slug" value="${slug}"`, 'value="pro" selected']) t.match(body, kept)
    }
    t.notMatch((await app.signUp({ name: '"><script>', slug: '"><script>' })).body, '<script>')
    t.equal((await app.get('mine.localhost')).statusCode, 404)
  })

  await t.test('each tenant has its own cached value, at all of its addresses', async (t) => {
    const cached = async (address) => /<output>(.*)<\/output>/.exec((await app.get(address)).body)[1]
    const [acme, globex] = [await cached('acme.localhost'), await cached('globex.localhost')]
    t.match([acme, globex], [/^Summary of Acme, made at/, /^Summary of Globex, made at/])
    t.same([await cached('localhost/t/acme'), await cached('portal.globex-corp.localhost')], [acme, globex])
  })

  await t.test("one tenant never sees another's logo", async (t) => {
    t.equal((await app.upload('acme.localhost/logo', 'the acme logo')).statusCode, 303)
    t.equal(await app.logoUrl('globex.localhost'), undefined)
    for (const address of ['acme.localhost', 'localhost/t/acme']) {
      const elsewhere = await app.get(`globex.localhost${new URL(await app.logoUrl(address)).pathname}`)
      t.ok([403, 404].includes(elsewhere.statusCode))
    }

    t.equal((await app.upload('localhost/t/globex/logo', 'the globex logo')).headers.location, `http://localhost:${app.port}/t/globex/`)
    for (const address of ['acme.localhost', 'localhost/t/acme']) t.equal(await app.logo(address), 'the acme logo')
    for (const address of ['globex.localhost', 'portal.globex-corp.localhost', 'localhost/t/globex/']) t.equal(await app.logo(address), 'the globex logo')
  })

  await t.test('a logo that is too large, or no image, is refused and the old one stays', async (t) => {
    t.match(await app.upload('acme.localhost/logo', 'x'.repeat(500_001)), { statusCode: 413, body: 'may be at most 500 kB' })
    t.match(await app.upload('acme.localhost/logo', '<p>', 'text/html'), { statusCode: 400, body: 'Choose a PNG' })
    const malformed = { method: 'POST', headers: { 'content-type': 'multipart/form-data; boundary=x' }, body: 'x' }
    t.equal((await app.get('acme.localhost/logo', malformed)).statusCode, 400)
    t.equal(await app.logo('acme.localhost'), 'the acme logo')
  })

  await t.test('SIGINT ends it with success despite a silent connection, and leaves no process behind', async (t) => {
    await once(net.connect(app.port, '127.0.0.1').on('error', () => {}), 'connect')
    await leavesNothing(t, app, () => process.kill(app.pid, 'SIGINT'))
    t.same(await app.closed, [0, null])
    t.match(await cli(t, {}, 'list'), { code: 1, output: 'Set DATABASE_URL, or keep npm start running' })
  })
})

await t.test('tenants, projects and logos survive a restart, and Ctrl-C under npm start leaves no process behind', async (t) => {
  const app = await start(t, {}, ['npm', 'start'])
  t.equal(heading(await app.get('hooli.localhost/reports')), '200 Reports')
  t.equal(await app.logo('acme.localhost'), 'the acme logo')
  for (const slug of Object.keys(MODES)) t.same((await app.projects(`${slug}.localhost`)).sort(), [`&#60;b&#62;${slug}`, 'Getting started'])
  await leavesNothing(t, app, () => process.kill(-app.pid, 'SIGINT'))
})

await t.test("it stops when npm's shell dies of SIGTERM without passing it on", async (t) => {
  const app = await start(t, { npm_lifecycle_event: 'start' }, ['sh', '-c', '"$@"; true', 'sh', ...NODE])
  await leavesNothing(t, app, () => process.kill(app.pid, 'SIGTERM'))
})

await t.test('a port that is taken, or is no port, gets a clear message', async (t) => {
  const holder = net.createServer().listen(0, '127.0.0.1')
  t.teardown(() => holder.close())
  await once(holder, 'listening')
  const { port } = holder.address()
  for (const [PORT, message] of [[String(port), `Port ${port} is in use`], ['web', 'PORT must be a number']]) {
    const run = launch(t, { PORT })
    t.same(await run.closed, [1, null])
    t.match(run.output, message)
  }
})

await t.test('on the database at DATABASE_URL', async (t) => {
  const { url } = await testPostgres(t)
  const env = { DATABASE_URL: url, DATA_DIR: join(scratch, 'external') }
  const { tenants } = (await buildApp(t, { store: postgresStore({ url }) }, { seed: false })).tenancy

  await t.test('a seeding that was cut short is finished, a tenant with no tables gets them, and no Postgres of its own is started', async (t) => {
    await tenants.create({ id: 'acme', data: { name: 'Half made' } }, { provision: false })
    await tenants.create({ id: 'older' })
    const app = await start(t, env)
    t.same(await app.projects('older.localhost'), ['Getting started'])
    t.same([heading(await app.get('acme.localhost')), heading(await app.get('globex.localhost'))], ['200 Half made', '200 Globex'])
    t.notOk(existsSync(join(env.DATA_DIR, 'postgres')))
    t.equal(await app.stop(), 0)
  })

  await t.test('it stops if a pending migration fails, and applies what is left at the next start', async (t) => {
    const sql = postgres(url, { max: 1 })
    t.teardown(() => sql.end())
    t.match(await cli(t, env, 'rollback', '--steps', '3', '--yes'), { code: 0 })
    await sql`create table tenant_globex.tasks ()`
    const refused = launch(t, env)
    t.same(await refused.closed, [1, null])
    t.match(refused.output, /Could not migrate globex\n.*0001_tasks.*\n.*"tasks" already exists/)

    await sql`drop table tenant_globex.tasks`
    const app = await start(t, env)
    t.same(app.output.match(/^Migrated .*/gm), ['Migrated globex: 0001_tasks, 0002_project_context'])
    const page = (await app.submit('globex.localhost/projects', { name: 'Anew' })).headers.location
    t.equal(heading(await app.get(page)), '200 Anew')
    t.equal(await app.stop(), 0)
  })

  await t.test('a seed that was renamed, deleted or purged does not come back', async (t) => {
    await tenants.update('acme', { slug: 'apex' })
    for (const remove of [tenants.delete, tenants.purge]) {
      await remove('globex')
      const app = await start(t, env)
      t.match(app.output, 'http://apex.localhost')
      t.notMatch(app.output, /(acme|globex)\.localhost/)
      for (const address of ['acme.localhost', 'globex.localhost']) t.equal((await app.get(address)).statusCode, 404)
      t.equal(await app.stop(), 0)
    }
  })
})

for (const withRedis of [false, true]) {
  t.test(`each tenant exports its own projects, ${withRedis ? 'through a worker on Redis' : 'with no Redis'}`, { skip: withRedis && redisServer.skip }, async (t) => {
    const redis = withRedis ? await testRedis(t) : undefined
    const server = await start(t, { DATA_DIR: join(scratch, `export-${withRedis}`), REDIS_URL: redis?.url ?? '' })
    for (const slug of Object.keys(MODES)) {
      t.equal((await server.get(`${slug}.localhost/export`)).statusCode, 404)
      await server.submit(`${slug}.localhost/projects`, { name: `Secret of ${slug}` })
      t.match((await server.submit(`${slug}.localhost/export`)).body, withRedis ? /A worker/ : /is made/)
      await until(async () => (await server.get(`${slug}.localhost/export`)).statusCode === 200)
      t.same((await server.get(`localhost/t/${slug}/export`)).body.match(/Secret of \w+/g), [`Secret of ${slug}`])
    }
    await server.get('acme.localhost/')
    if (withRedis) t.equal((await redis.client({ db: 0 }).keys('*:cache:*summary')).length, 1)
    process.kill(-server.pid, 'SIGINT')
    t.same(await server.closed, [0, null])
  })
}
