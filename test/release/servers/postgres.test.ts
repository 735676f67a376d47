import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { chmod, mkdir, mkdtemp, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import t from 'tap'
import { startPostgres } from '../../../tools/servers/postgres.js'
import { findBinaries } from '../../../tools/servers/postgres/binaries.js'
import { accountFor, clusterIn } from '../../../tools/servers/postgres/cluster.js'
import { packagedBinaries } from '../../../tools/servers/postgres/packaged.js'
import { until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { query } from '../../helpers/postgres.js'
import { spawnScript } from '../../helpers/process.js'

const isDown = (url) =>
  query(`${url}?connect_timeout=1`, 'select 1').then(
    () => false,
    (error) => error.code === 'ECONNREFUSED'
  )

async function folder (t) {
  const path = await mkdtemp(join(tmpdir(), 'embedded test '))
  t.teardown(() => rm(path, { recursive: true, force: true }))
  return path
}

async function openFolder (t) {
  const path = await folder(t)
  await chmod(path, 0o711)
  return path
}

async function started (t, options) {
  const server = await startPostgres(options)
  t.teardown(server.stop)
  return server
}

async function owner (t, args, env = {}) {
  const options = { detached: true, stdio: ['ignore', 'ignore', 'ignore', 'ipc'], env: { ...process.env, ...env } }
  const script = spawnScript(t, new URL('postgres-owner.ts', import.meta.url), args, options)
  const [url] = await once(script.child, 'message')
  return { ...script, url }
}

t.test('a server with a data folder', async (t) => {
  const home = await folder(t)
  const dataDir = join(home, 'data')
  const pidFile = join(dataDir, 'cluster', 'postmaster.pid')
  const hasData = async (t, { url }) => t.strictSame(await query(url, 'select * from kept'), [{ word: 'é😀' }])

  t.test('listens on loopback, wants its password and leaves a private folder private', async (t) => {
    const { url } = await started(t, { dataDir, settings: { max_connections: 17 } })
    const settings = await query(url, 'select current_setting(name) from unnest($1::text[]) as name', [
      ['listen_addresses', 'server_encoding', 'fsync', 'max_connections']
    ])
    t.strictSame(settings.flatMap(Object.values), ['127.0.0.1', 'UTF8', 'on', '17'])
    await t.rejects(query(Object.assign(new URL(url), { password: 'wrong' }).href, 'select 1'), { code: '28P01' })
    t.equal((await stat(home)).mode & 0o777, 0o700)
    await query(url, 'create table kept as select \'é😀\' as word')
  })

  t.test('keeps its data, and refuses a second copy', async (t) => {
    const server = await started(t, { dataDir })
    await t.rejects(startPostgres({ dataDir: `${dataDir}/../data` }), /Another running copy is using the Postgres data/)
    await hasData(t, server)
  })

  t.test('starts over a pid file that is empty, or names some other live process', async (t) => {
    for (const text of ['', `${process.pid}\n${dataDir}\n0\n1\n\n\n\nready\n`]) {
      await writeFile(pidFile, text)
      const server = await started(t, { dataDir })
      await hasData(t, server)
      await server.stop()
    }
  })

  t.test('outlasts Ctrl-C until its app stops it', async (t) => {
    const { child, exited, url } = await owner(t, [dataDir])
    process.kill(-child.pid, 'SIGINT')
    t.equal(await exited, 0)
    t.ok(await isDown(url))
  })

  t.test('ends when its app throws', async (t) => {
    const { child, exited } = await owner(t, [dataDir])
    child.send('throw')
    t.equal(await exited, 1)
    await t.resolves(until(() => !existsSync(pidFile), 15_000))
  })

  t.test('replaces an orphan that lost both its app and its keeper', { skip: process.platform !== 'linux' }, async (t) => {
    // Nobody will be left to remove this one's temporary files.
    const { child, exited, url } = await owner(t, [dataDir], { TMPDIR: await openFolder(t) })
    const [pid] = (await readFile(pidFile, 'utf8')).split('\n')
    process.kill(Number(/^PPid:\s*(\d+)/m.exec(await readFile(`/proc/${pid}/status`, 'utf8'))[1]), 'SIGKILL')
    child.kill('SIGKILL')
    await exited
    t.notOk(await isDown(url))
    await hasData(t, await started(t, { dataDir }))
    t.ok(await isDown(url))
  })

  t.test('says why it cannot have a port that is taken', async (t) => {
    const { port } = await started(t, {})
    await t.rejects(startPostgres({ dataDir, port }), /Address already in use/)
  })
})

t.test('the programs', async (t) => {
  const { PATH } = process.env
  t.afterEach(() => { process.env.PATH = PATH })

  /** Stands for an installation that can say its version, and nothing more. */
  async function install (t, version) {
    const binDir = await openFolder(t)
    for (const name of ['initdb', 'postgres']) {
      await writeFile(join(binDir, name), `#!/bin/sh\necho 'postgres (PostgreSQL) ${version}'\n`, { mode: 0o755 })
    }
    process.env.PATH = `${binDir}${delimiter}${process.env.PATH}`
    return binDir
  }

  async function dataOf (t, major) {
    const cluster = clusterIn(await folder(t))
    await mkdir(cluster.folder)
    await writeFile(join(cluster.folder, 'PG_VERSION'), `${major}\n`)
    return cluster
  }

  t.test('are the first on the PATH that are new enough, or that made the data', async (t) => {
    const [oldest, newest] = [await install(t, '15.2'), await install(t, '19beta1'), await install(t, '14.9')]
    t.equal(await findBinaries(clusterIn(await folder(t)), await folder(t), undefined), newest)
    t.equal(await findBinaries(await dataOf(t, 15), await folder(t), undefined), oldest)
  })

  t.test('are asked for by version when none can open the data', async (t) => {
    await t.rejects(findBinaries(await dataOf(t, 99), await folder(t), undefined), /needs Postgres 99/)
  })

  t.test('from npm start a server, for a machine that has none installed', async (t) => {
    const account = await accountFor(clusterIn(await folder(t)))
    process.env.PATH = `${await packagedBinaries(await folder(t), account)}${delimiter}${PATH}`
    const server = await startPostgres()
    t.teardown(server.stop)
    hasFields(t, await query(server.url, 'show server_version'), [{ server_version: /^18\./ }])
  })
})

t.test('a temporary server leaves nothing behind', async (t) => {
  for (const signal of ['SIGINT', 'SIGKILL']) {
    const TMPDIR = await openFolder(t)
    const leftovers = async () => (await readdir(TMPDIR)).filter((name) => name.startsWith('embedded-postgres-'))
    const { child, url } = await owner(t, [], { TMPDIR })
    t.equal((await leftovers()).length, 1)
    child.kill(signal)
    await until(async () => (await leftovers()).length === 0, 15_000)
    t.ok(await isDown(url), signal)
  }
})
