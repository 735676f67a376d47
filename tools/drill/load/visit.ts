import { checkFile, checkStep } from '../checks/answers.js'
import { STALE_READ, type Tally } from '../checks/tally.js'
import { HANG_MS } from '../limits.js'
import { CREDENTIAL, DOMAIN, fileOf, REQUEST_ID, type Operation, type Results } from '../protocol.js'
import type { AppProcess } from '../rig/app-process.js'
import { send, type Call } from '../rig/http.js'
import type { Step } from './mix.js'
import type { Tenant } from './tenant.js'

/** What a change of slug or status does to a request. */
const REFUSALS = ['FST_TENANCY_NOT_FOUND', 'FST_TENANCY_SUSPENDED', 'FST_TENANCY_MISMATCH']

/** A tenant's user at one process. Each request checks its answer, and resolves to `'ok'` or to what went wrong. */
export class Visit {
  readonly #tally: Tally
  readonly #app: AppProcess
  readonly #tenant: Tenant
  readonly #abortAfterMs: number | undefined

  constructor (tally: Tally, app: AppProcess, tenant: Tenant, abortAfterMs?: number) {
    this.#tally = tally
    this.#app = app
    this.#tenant = tenant
    this.#abortAfterMs = abortAfterMs
  }

  async perform (steps: readonly Step[]): Promise<string> {
    const body = JSON.stringify(steps.map(({ operation }) => operation))
    return await this.#request(
      { method: 'POST', path: '/operations', headers: { 'content-type': 'application/json' }, body },
      (text) => {
        const { seen, error }: Results = JSON.parse(text)
        let isStale = false
        for (const [index, values] of seen.entries()) {
          const step = steps[index] as Step
          if (checkStep(this.#tally, this.#tenant, step, values)) isStale = true
          else this.#acknowledge(step.operation)
        }
        return error ?? (isStale ? { code: STALE_READ, status: 200 } : undefined)
      }
    )
  }

  async upload (): Promise<string> {
    const { key } = this.#tenant.entry()
    const headers = { 'content-type': 'application/octet-stream' }
    return await this.#request(
      { method: 'PUT', path: `/files/${key}`, headers, body: fileOf(this.#tenant.id, key) },
      () => {
        this.#tenant.written.files.push(key)
        this.#tally.done.add('upload')
      }
    )
  }

  /** Of a file whose upload was acknowledged. */
  async download (key: number): Promise<string> {
    const result = await this.#request({ method: 'GET', path: `/files/${key}`, headers: {} }, (text) => {
      checkFile(this.#tally, this.#tenant, key, text)
      this.#tally.done.add('download')
    })
    if (result === 'FST_TENANCY_FILE_NOT_FOUND') checkFile(this.#tally, this.#tenant, key, undefined)
    return result
  }

  #acknowledge (operation: Operation): void {
    const { written, events, jobs } = this.#tenant
    this.#tally.done.add(operation.kind)
    if (operation.kind === 'write') written[operation.table].push(operation.entry.key)
    if (operation.kind === 'transaction' && operation.commit) {
      written.notes.push(...operation.entries.map(({ key }) => key))
    }
    if (operation.kind === 'event') events.acknowledge(operation.entry.key)
    if (operation.kind === 'job') jobs.push(operation.entry.key)
  }

  async #request (call: Call, accept: (body: string) => Results['error'] | void): Promise<string> {
    const tally = this.#tally
    const { id, slug } = this.#tenant
    const sentAt = performance.now()
    const { name } = this.#app
    const requestId = ++tally.requests
    const headers = { ...call.headers, host: `${slug}.${DOMAIN}`, [CREDENTIAL]: id, [REQUEST_ID]: requestId }
    const outcome = await send(this.#app.port, { ...call, headers, abortAfterMs: this.#abortAfterMs }, HANG_MS)
    tally.slowestMs = Math.max(tally.slowestMs, performance.now() - sentAt)

    let result: string = outcome.kind
    let status: number | undefined
    if (outcome.kind === 'answered') {
      const error = outcome.status === 200
        ? accept(outcome.body)
        : { code: JSON.parse(outcome.body).code ?? `${outcome.status}`, status: outcome.status }
      result = error?.code ?? 'ok'
      status = error?.status
    }
    tally.results.add(result)
    if (
      result === 'ok' ||
      result === 'aborted' ||
      (REFUSALS.includes(result) && !this.#tenant.isSettledSince(sentAt))
    ) {
      return result
    }
    if (result === 'hung') tally.find('hang', call.method, `${call.path} of tenant ${id} in ${name}`)
    else tally.fail({ requestId, process: name, sentAt, result, status })
    if (result === 'FST_TENANCY_MISMATCH') {
      tally.find('leak', 'host', `${name} took ${slug} for another tenant than ${id}`)
    }
    return result
  }
}
