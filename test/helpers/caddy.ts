import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { until } from './app.js'
import { systemProgram } from './programs.js'

export const caddy = systemProgram('caddy')

interface CaddyOptions {
  /** A free port, where it serves HTTPS. */
  port: number
  /** The port of the app, on 127.0.0.1. */
  upstream: number
  /** A URL on 127.0.0.1. Caddy adds `?domain=`, and makes a certificate only if the answer is 200. */
  ask: string
}

const caddyfile = (folder: string, { port, upstream, ask }: CaddyOptions) => `{
  admin off
  default_bind 127.0.0.1
  https_port ${port}
  auto_https disable_redirects
  local_certs
  skip_install_trust
  ocsp_stapling off
  storage file_system ${join(folder, 'storage')}
  servers {
    protocols h1 h2
  }
  on_demand_tls {
    ask ${ask}
  }
}

https:// {
  tls internal {
    on_demand
  }
  reverse_proxy 127.0.0.1:${upstream}
}
`

/**
 * A real Caddy on 127.0.0.1 that ends with `t`. Its own authority signs a certificate for each name on demand, so it
 * contacts no other host, and it changes no trust store. Pass `caddy.skip` to the test, and `rootCertificate`, a PEM,
 * to the client as its `ca`.
 */
export async function startCaddy (t, options: CaddyOptions) {
  if (![options.port, options.upstream].every((port) => Number.isInteger(port) && port > 0)) {
    throw new Error('port and upstream must be port numbers')
  }
  if (!/^http:\/\/127\.0\.0\.1:\d+(\/\S*)?$/.test(options.ask)) throw new Error('ask must be a URL on 127.0.0.1:PORT')

  const folder = await mkdtemp(join(tmpdir(), 'test-caddy-'))
  await writeFile(join(folder, 'Caddyfile'), caddyfile(folder, options))
  const child = spawn(caddy.path, ['run', '--config', join(folder, 'Caddyfile'), '--adapter', 'caddyfile'], {
    stdio: ['ignore', 'ignore', 'pipe'],
    env: { HOME: folder, XDG_CONFIG_HOME: join(folder, 'config'), XDG_DATA_HOME: join(folder, 'data') }
  })
  let log = ''
  let isOver = false
  child.stderr.on('data', (text) => { log += text })
  const closed = once(child, 'close').finally(() => { isOver = true })
  t.teardown(async () => {
    child.kill('SIGKILL')
    await closed
    await rm(folder, { recursive: true })
  })

  await until(() => isOver || log.includes('serving initial configuration'), 30_000)
  if (isOver) throw new Error(`Caddy ended:\n${log}`)
  return {
    pid: child.pid,
    rootCertificate: await readFile(join(folder, 'storage/pki/authorities/local/root.crt'), 'utf8'),
    log: () => log
  }
}
