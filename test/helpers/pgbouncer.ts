import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmod, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { until } from './app.js'
import { query } from './postgres.js'
import { freePort, systemProgram } from './programs.js'

export const pgbouncer = systemProgram('pgbouncer')

/** A real PgBouncer in transaction mode in front of `url`, on loopback. Resolves to the same URL by way of it. */
export async function testPgBouncer (t, url: string, poolSize: number): Promise<string> {
  const { username, password, port: upstream } = new URL(url)
  const folder = await mkdtemp(join(tmpdir(), 'test-pgbouncer-'))
  const port = await freePort()
  await chmod(folder, 0o755)
  await writeFile(join(folder, 'users'), `"${username}" "${decodeURIComponent(password)}"\n`, { mode: 0o644 })
  await writeFile(join(folder, 'ini'), [
    '[databases]', `* = host=127.0.0.1 port=${upstream}`,
    '[pgbouncer]', 'listen_addr = 127.0.0.1', `listen_port = ${port}`, 'unix_socket_dir =', 'auth_type = scram-sha-256',
    `auth_file = ${join(folder, 'users')}`, 'pool_mode = transaction', `default_pool_size = ${poolSize}`, ''
  ].join('\n'), { mode: 0o644 })
  // It refuses to run as root.
  const child = spawn(pgbouncer.path, [...(process.getuid() === 0 ? ['-u', 'nobody'] : []), join(folder, 'ini')], {
    stdio: 'ignore'
  })
  const exited = once(child, 'exit')
  t.teardown(async () => {
    child.kill('SIGKILL')
    await exited
    await rm(folder, { recursive: true })
  })
  const pooled = Object.assign(new URL(url), { port: String(port) }).href
  await until(() => query(pooled, 'select 1').then(() => true, () => false), 10_000)
  return pooled
}
