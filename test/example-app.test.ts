import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import net from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { postgresStore } from '../plugins/stores/postgres.js'
import { buildApp, overHttp, until } from './helpers/app.js'
import { testPostgres } from './helpers/postgres.js'

const ROOT = fileURLToPath(new URL('..', import.meta.url))
const NODE = [process.execPath, '--import=tsx', 'example-app/server.ts']

t.setTimeout(300_000)
const scratch = await mkdtemp(join(tmpdir(), 'example-app-'))
t.teardown(() => rm(scratch, { recursive: true, force: true }))

function launch (t, env, command = NODE) {
  // `env -u` keeps tap's slow loaders out of the child.
  const child = spawn('/usr/bin/env', ['-u', 'NODE_OPTIONS', ...command], {
    cwd: ROOT, detached: true, env: { ...process.env, PORT: '0', DATABASE_URL: '', DATA_DIR: join(scratch, 'kept'), ...env }
  })
  const run = { pid: child.pid, output: '', isOver: false, closed: once(child, 'close').finally(() => { run.isOver = true }) }
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => { run.output += text })
  t.teardown(async () => {
    if (!run.isOver) process.kill(-run.pid, 'SIGKILL')
    await run.closed
  })
  return run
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
      'http://localhost/t/globex': '200 Globex'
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
    const { statusCode, headers } = await app.signUp({ name: '<i>Initech</i>', slug: ' Initech ', plan: 'pro' })
    t.same([statusCode, headers.location], [303, `http://initech.localhost:${app.port}/`])
    for (const address of [headers.location, 'initech.localhost/reports', 'localhost']) {
      const { body } = await app.get(address)
      t.match(body, '&#60;i&#62;Initech')
      t.notMatch(body, '<i>')
    }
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
  })
})

await t.test('tenants and logos survive a restart, and Ctrl-C under npm start leaves no process behind', async (t) => {
  const app = await start(t, {}, ['npm', 'start'])
  t.equal(heading(await app.get('initech.localhost/reports')), '200 Reports')
  t.equal(await app.logo('acme.localhost'), 'the acme logo')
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

  await t.test('a seeding that was cut short is finished, and no Postgres of its own is started', async (t) => {
    await tenants.create({ id: 'acme', data: { name: 'Half made' } }, { provision: false })
    const app = await start(t, env)
    t.same([heading(await app.get('acme.localhost')), heading(await app.get('globex.localhost'))], ['200 Half made', '200 Globex'])
    t.notOk(existsSync(join(env.DATA_DIR, 'postgres')))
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
