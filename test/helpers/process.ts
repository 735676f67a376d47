import { spawn } from 'node:child_process'
import { fileURLToPath } from 'node:url'

/** test/run.ts compiles the sources first, and a file that is run without it needs tsx. */
const isCompiled = import.meta.url.endsWith('.js')

/** What Node needs in order to import the sources. */
export const LOADER = isCompiled ? [] : ['--import=tsx']

/** Runs a TypeScript file in a process of its own, with a message channel, and kills it when `t` ends. */
export function spawnScript (t, file: URL, args: string[] = [], options = {}) {
  const path = fileURLToPath(file).replace(/\.ts$/, isCompiled ? '.js' : '.ts')
  // Without `env`, the child would also load tap's slow loaders.
  const child = spawn(
    '/usr/bin/env',
    ['-u', 'NODE_OPTIONS', process.execPath, ...LOADER, path, ...args],
    {
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
      ...options
    }
  )
  const exited = new Promise((resolve) => child.on('exit', (code, signal) => resolve(signal ?? code)))
  t.teardown(async () => {
    child.kill('SIGKILL')
    await exited
  })
  return { child, exited }
}
