import type { FastifyInstance } from 'fastify'
import { REQUEST_ID, type Results, type ShutdownReport } from '../protocol.js'

/** Far more than can be in progress at once. */
const KEPT_IDS = 2000

/** Closes the app on SIGTERM, and tells the drill what became of the requests that it had accepted. */
export class Shutdown {
  readonly #accepted: number[] = []
  readonly #errors: string[] = []
  #running = 0
  #isClosing = false

  /** Create it before the plugins are registered, so that a request counts as accepted before they can refuse it. */
  constructor (app: FastifyInstance) {
    app.addHook('onRequest', (request, _reply, done) => {
      if (this.#accepted.push(Number(request.headers[REQUEST_ID] ?? 0)) > KEPT_IDS) this.#accepted.shift()
      done()
    })
    process.once('SIGTERM', async () => {
      this.#isClosing = true
      const inProgress = this.#running
      await app.close()
      const errors = [...this.#errors, ...Array<string>(this.#running).fill('a handler that outlasted app.close()')]
      const report: ShutdownReport = { accepted: this.#accepted, inProgress, errors }
      process.send?.(report, () => process.exit())
    })
  }

  /** Only the process can know how a handler ended whose client has left. */
  async track (handler: () => Promise<Results>): Promise<Results> {
    this.#running++
    const results = await handler().finally(() => this.#running--)
    if (this.#isClosing && results.error !== undefined) this.#errors.push(results.error.code)
    return results
  }
}
