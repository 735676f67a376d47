import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { FastifyInstance, FastifyReply, InjectOptions } from 'fastify'
import { withDeadline } from '../util/time.js'

export interface Answer {
  /** `undefined` if not even the headers came. */
  status?: number
  /** Why the answer is not whole, if it is not. */
  fault?: string
  /** The route whose handler ran, and the tenant that it ran as. */
  handled?: { readonly routed: string | undefined, readonly tenantId: string | null }
  showsMarker: boolean
}

const HANDLER_STARTS = 'tracing:fastify.request.handler:start'

/** Sends a request, and searches the headers and the body as they come, so that a stream which never ends is searched too. */
export async function ask (app: FastifyInstance, request: InjectOptions, marker: string, timeout: number): Promise<Answer> {
  const answer: Answer = { showsMarker: false }
  const started = new WeakMap<object, Answer['handled']>()
  const abort = new AbortController()

  function onHandler (message: unknown): void {
    const { request, raw } = (message as { reply: FastifyReply }).reply
    started.set(raw, { routed: request.routeOptions.url, tenantId: request.tenant?.id ?? null })
  }

  function search (text: string): string {
    answer.showsMarker ||= text.toLowerCase().includes(marker)
    return text.slice(-marker.length)
  }

  async function read (): Promise<void> {
    const response = await app.inject({ ...request, payloadAsStream: true, signal: abort.signal })
    answer.status = response.statusCode
    answer.handled = started.get(response.raw.res)
    search(JSON.stringify(response.headers))
    let tail = ''
    for await (const chunk of response.stream()) tail = search(tail + Buffer.from(chunk).toString('latin1'))
    const encoding = response.headers['content-encoding'] ?? 'identity'
    if (encoding !== 'identity') throw new Error(`its body is encoded with ${encoding}`)
  }

  subscribe(HANDLER_STARTS, onHandler)
  try {
    await withDeadline(read(), timeout, () => new Error(`it did not end within ${timeout} ms`))
  } catch (error) {
    answer.fault = error instanceof Error ? error.message : 'it broke off'
    abort.abort()
  } finally {
    unsubscribe(HANDLER_STARTS, onHandler)
  }
  return answer
}
