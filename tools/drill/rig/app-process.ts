import { spawn, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import type { AdminCalls } from '../app/admin.js'
import { DOMAIN, type AppConfig, type Progress } from '../protocol.js'
import { send } from './http.js'

const MAIN = fileURLToPath(new URL('../app/main.ts', import.meta.url))
const ADMIN_LIMIT_MS = 60_000
const KEPT_OUTPUT = 2000

/** One of the app's processes, across its restarts. */
export class AppProcess {
  port = 0
  isUp = false
  /** Differs with each start, so that Postgres tells a dead process's connections from its successor's. */
  name = ''
  readonly progress = new Set<Progress>()
  readonly #config: AppConfig
  readonly #onCrash: (what: string) => void
  #child: ChildProcess | undefined
  #starts = 0
  #isClosed = false

  constructor (config: AppConfig, onCrash: (what: string) => void) {
    this.#config = config
    this.#onCrash = onCrash
  }

  async start (): Promise<void> {
    if (this.#isClosed) throw new Error('The drill has ended')
    this.name = `${this.#config.name}${++this.#starts}`
    this.progress.clear()
    const sabotage = this.#config.sabotage.filter((chosen) => chosen !== 'crash' || this.#starts === 1)
    const env = { ...process.env, DRILL_APP: JSON.stringify({ ...this.#config, name: this.name, sabotage }) }
    // Detached, so that Ctrl-C reaches only the drill. The process ends when its channel closes.
    const child = (this.#child = spawn(process.execPath, ['--import=tsx', MAIN], {
      env,
      detached: true,
      stdio: ['ignore', 'ignore', 'pipe', 'ipc']
    }))
    let output = ''
    child.stderr?.on('data', (chunk) => { output = `${output}${chunk}`.slice(-KEPT_OUTPUT) })
    this.port = await new Promise<number>((resolve, reject) => {
      child.on('message', (message) =>
        typeof message === 'number' ? resolve(message) : this.progress.add(message as Progress)
      )
      child.on('error', reject).on('close', (code, signal) => {
        const what = `${this.name} ended with ${signal ?? code}: ${output.trim()}`
        reject(new Error(what))
        if (child.killed || !this.isUp) return
        this.isUp = false
        this.#onCrash(what)
        this.start().catch((error: Error) => this.#isClosed || this.#onCrash(error.message))
      })
    })
    this.isUp = true
  }

  async kill (): Promise<void> {
    this.isUp = false
    const child = this.#child
    if (child?.exitCode === null && child.signalCode === null && child.kill('SIGKILL')) await once(child, 'close')
  }

  async close (): Promise<void> {
    this.#isClosed = true
    await this.kill()
  }

  async call<Name extends keyof AdminCalls>(
    name: Name,
    ...args: Parameters<AdminCalls[Name]>
  ): Promise<Awaited<ReturnType<AdminCalls[Name]>>> {
    const headers = { host: DOMAIN, 'content-type': 'application/json' }
    const outcome = await send(
      this.port,
      { method: 'POST', path: `/admin/${name}`, headers, body: JSON.stringify(args) },
      ADMIN_LIMIT_MS
    )
    if (outcome.kind === 'answered' && outcome.status === 200) return JSON.parse(outcome.body).result
    throw new Error(
      `${name} ${JSON.stringify(args)} in ${this.name}: ${outcome.kind === 'answered' ? outcome.body : outcome.kind}`
    )
  }
}
