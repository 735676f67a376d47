import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { until } from '../../helpers/app.js'
import { testDns } from '../../helpers/dns.js'

export const ROOT = fileURLToPath(new URL('../../..', import.meta.url))
export const NODE = [process.execPath, '--import=tsx', 'example-app/server.ts']
const UNSET = {
  NODE_ENV: '', HOST: '', PUBLIC_URL: '', COOKIE_SECRET: '', DATABASE_URL: '', REDIS_URL: '', TRUST_PROXY: ''
}

/** `env` must have a DATA_DIR, or the app would open the developer's own. */
export function launch (t, env, command = NODE) {
  // `env -u` keeps tap's slow loaders out of the child.
  const child = spawn('/usr/bin/env', ['-u', 'NODE_OPTIONS', ...command], {
    cwd: ROOT,
    detached: true,
    env: { ...process.env, ...UNSET, PORT: '0', ...env }
  })
  const run = {
    pid: child.pid,
    env,
    output: '',
    isOver: false,
    closed: once(child, 'close').finally(() => { run.isOver = true })
  }
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => { run.output += text })
  t.teardown(async () => {
    if (!run.isOver) process.kill(-run.pid, 'SIGKILL')
    await run.closed
  })
  return run
}

export async function cli (t, env, ...args) {
  const run = launch(t, env, [process.execPath, 'dist/plugins/cli.js', ...args, '--app', 'example-app/app.ts'])
  const [code] = await run.closed
  return { code, output: run.output }
}

export async function start (t, env, command = NODE) {
  // The app must never ask the machine's own resolver about a custom domain.
  const dns = await testDns(t)
  const run = launch(t, { ...env, DNS_SERVER: dns.address }, command)
  await until(() => run.isOver || run.output.includes('Ctrl-C'), 90_000)
  if (run.isOver) throw new Error(`The launcher ended:\n${run.output}`)
  return Object.assign(run, {
    dns,
    port: Number(env.PORT ?? /localhost:(\d+)/.exec(run.output)[1]),
    async stop (signal = 'SIGTERM') {
      process.kill(run.pid, signal)
      return (await run.closed)[0]
    }
  })
}
