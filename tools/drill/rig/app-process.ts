import { spawn, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import type { AdminCalls } from '../app/admin.js'
import { HANG_MS } from '../limits.js'
import { DOMAIN, type AppConfig, type Progress, type Release, type ShutdownReport } from '../protocol.js'
import { waitFor } from '../wait.js'
import { closeIdleSockets, send } from './http.js'

const ADMIN_LIMIT_MS = 60_000
const KEPT_OUTPUT = 2000

/** One of the app's processes, across its restarts. */
export class AppProcess {
  port = 0
  isUp = false
  /** Differs with each start, so that Postgres tells a dead process's connections from its successor's. */
  name = ''
  readonly progress = new Set<Progress>()
  readonly #program: string
  readonly #onCrash: (what: string) => void
  #config: AppConfig
  #report: ShutdownReport | undefined
  #child: ChildProcess | undefined
  #output = ''
  #starts = 0
  #isClosed = false

  constructor (program: string, config: AppConfig, onCrash: (what: string) => void) {
    this.#program = program
    this.#config = config
    this.#onCrash = onCrash
  }

  async start (release: Release = this.#config.release): Promise<void> {
    if (this.#isClosed) throw new Error('The drill has ended')
    this.name = `${this.#config.name}${++this.#starts}`
    this.#config = { ...this.#config, release }
    this.#report = undefined
    this.progress.clear()
    const sabotage = this.#config.sabotage.filter((chosen) => chosen !== 'crash' || this.#starts === 1)
    const env = { ...process.env, DRILL_APP: JSON.stringify({ ...this.#config, name: this.name, sabotage }) }
    // Detached, so that Ctrl-C reaches only the drill. The process ends when its channel closes.
    const child = (this.#child = spawn(process.execPath, [this.#program], {
      env,
      detached: true,
      stdio: ['ignore', 'ignore', 'pipe', 'ipc']
    }))
    this.#output = ''
    child.stderr?.on('data', (chunk) => { this.#output = `${this.#output}${chunk}`.slice(-KEPT_OUTPUT) })
    this.port = await new Promise<number>((resolve, reject) => {
      child.on('message', (message) => {
        if (typeof message === 'number') resolve(message)
        else if (typeof message === 'string') this.progress.add(message as Progress)
        else this.#report = message as ShutdownReport
      })
      child.on('error', reject).on('close', (code, signal) => {
        const what = `${this.name} ended with ${signal ?? code}: ${this.#output.trim()}`
        reject(new Error(what))
        if (child.killed || !this.isUp) return
        this.isUp = false
        this.#onCrash(what)
        this.start().catch((error: Error) => this.#isClosed || this.#onCrash(error.message))
      })
    })
    this.isUp = true
  }

  /** Takes the process out of service, and sends SIGTERM at the same moment. Throws unless it ends cleanly. */
  async terminate (): Promise<ShutdownReport> {
    const child = this.#child as ChildProcess
    let hasEnded = false
    child.once('close', () => { hasEnded = true })
    this.isUp = false
    child.kill('SIGTERM')
    // Fastify waits for a keep-alive socket that was busy at the signal, until its client closes it.
    await waitFor(() => {
      closeIdleSockets(this.port)
      return hasEnded
    }, HANG_MS)
    if (!hasEnded) throw new Error(`${this.name} had not ended ${HANG_MS} ms after SIGTERM`)
    if (this.#report === undefined || child.exitCode !== 0) {
      throw new Error(`${this.name} ended with ${child.signalCode ?? child.exitCode} after SIGTERM: ${this.#output}`)
    }
    return this.#report
  }

  async kill (): Promise<void> {
    this.isUp = false
    const child = this.#child
    if (child?.exitCode === null && child.signalCode === null && child.kill('SIGKILL')) await once(child, 'close')
  }

  /** For a process that has stopped itself. `child.kill` would mark it as killed, and a later crash would not count. */
  resume (): void {
    process.kill(this.#child?.pid as number, 'SIGCONT')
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
