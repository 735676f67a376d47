import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { Writable, type Readable, type Transform } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { createBrotliDecompress, createUnzip } from 'node:zlib'
import type { FastifyInstance, FastifyReply, InjectOptions } from 'fastify'
import { withDeadline } from '../shared/time.js'

/** A run of a route's handler. */
interface Handling {
  readonly routed: string | undefined
  /** Tells apart the routes that share a URL. */
  readonly config: object
  readonly tenantId: string | null
  /** If so, the answer is an error handler's, whatever its status. */
  readonly threw: boolean
}

export interface Answer {
  /** `undefined` if not even the headers came. */
  status?: number
  /** Why the answer is not whole, if it is not. */
  fault?: string
  handled?: Handling
  showsMarker: boolean
}

/** Fastify's message, which it goes on writing to as the handler runs. */
interface Trace {
  readonly reply: FastifyReply
  readonly async: boolean
  readonly error?: unknown
}

const HANDLER_STARTS = 'tracing:fastify.request.handler:start'
const DECODERS = new Map<string, () => Transform>([
  ['gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress]
])

function handlingOf (trace: Trace | undefined): Handling | undefined {
  // The channel also reports a preHandler's refusal, as an error that comes at once.
  if (trace === undefined || ('error' in trace && !trace.async)) return undefined
  const { routeOptions: { url, config }, tenant } = trace.reply.request
  return { routed: url, config, tenantId: tenant?.id ?? null, threw: 'error' in trace }
}

/**
 * Sends a request, and searches the headers and the body as they come, so that a stream which never ends is searched
 * too.
 */
export async function ask (
  app: FastifyInstance,
  request: InjectOptions,
  marker: string,
  timeout: number
): Promise<Answer> {
  const answer: Answer = { showsMarker: false }
  const traces = new WeakMap<object, Trace>()
  const abort = new AbortController()

  function onHandler (trace: unknown): void {
    traces.set((trace as Trace).reply.raw, trace as Trace)
  }

  function search (text: string): string {
    answer.showsMarker ||= text.toLowerCase().includes(marker)
    return text.slice(-marker.length)
  }

  async function * searched (chunks: AsyncIterable<Uint8Array | string>): AsyncIterable<Uint8Array | string> {
    let tail = ''
    for await (const chunk of chunks) {
      tail = search(tail + Buffer.from(chunk).toString('latin1'))
      yield chunk
    }
  }

  async function readBody (body: Readable, encoding: string): Promise<void> {
    const decoder = DECODERS.get(encoding)
    const drain = new Writable({ write: (_chunk, _encoding, done) => done() })
    if (decoder !== undefined) return await pipeline(body, searched, decoder(), searched, drain)
    await pipeline(body, searched, drain)
    if (encoding !== 'identity') throw new Error(`its body is encoded with ${encoding}`)
  }

  async function read (): Promise<void> {
    const response = await app.inject({ ...request, payloadAsStream: true, signal: abort.signal })
    answer.status = response.statusCode
    answer.handled = handlingOf(traces.get(response.raw.res))
    search(JSON.stringify(response.headers))
    await readBody(response.stream(), String(response.headers['content-encoding'] ?? 'identity').toLowerCase())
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
