// Sends one request of the leak check, and records whether its response contains the marker.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { Writable, type Readable, type Transform } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { createBrotliDecompress, createUnzip } from 'node:zlib'
import type { FastifyInstance, FastifyReply, InjectOptions } from 'fastify'
import { withDeadline } from '../shared/time.js'

/** What is known about the handler that ran for a request. */
interface HandlerRun {
  readonly routerUrl: string | undefined
  /** The route's config object. Its identity tells apart routes that share a URL. */
  readonly config: object
  readonly tenantId: string | null
  /** If true, the response came from an error handler, whatever its status. */
  readonly threw: boolean
}

export interface ProbeResult {
  /** `undefined` if the headers never arrived. */
  status?: number
  /** Why the response could not be read to its end, if it could not. */
  readError?: string
  handled?: HandlerRun
  showsMarker: boolean
}

/** The message on Fastify's diagnostics channel. Fastify keeps updating the same object as the handler runs. */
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

function toHandlerRun (trace: Trace | undefined): HandlerRun | undefined {
  // The channel also reports a preHandler's error, as a synchronous one. The handler did not run in that case.
  if (trace === undefined || ('error' in trace && !trace.async)) return undefined
  const { routeOptions: { url, config }, tenant } = trace.reply.request
  return { routerUrl: url, config, tenantId: tenant?.id ?? null, threw: 'error' in trace }
}

/**
 * Sends a request, and searches its response's headers and body for the marker. The body is searched as it arrives, so
 * that a stream which never ends is searched too.
 */
export async function probe (
  app: FastifyInstance,
  request: InjectOptions,
  marker: string,
  timeout: number
): Promise<ProbeResult> {
  const result: ProbeResult = { showsMarker: false }
  const traces = new WeakMap<object, Trace>()
  const abort = new AbortController()

  function onHandler (trace: unknown): void {
    traces.set((trace as Trace).reply.raw, trace as Trace)
  }

  /** Returns the end of the text, to be searched again with the next chunk in case the marker spans both. */
  function search (text: string): string {
    result.showsMarker ||= text.toLowerCase().includes(marker)
    return text.slice(-marker.length)
  }

  async function * searchChunks (chunks: AsyncIterable<Uint8Array | string>): AsyncIterable<Uint8Array | string> {
    let tail = ''
    for await (const chunk of chunks) {
      tail = search(tail + Buffer.from(chunk).toString('latin1'))
      yield chunk
    }
  }

  async function readBody (body: Readable, encoding: string): Promise<void> {
    const decoder = DECODERS.get(encoding)
    const drain = new Writable({ write: (_chunk, _encoding, done) => done() })
    if (decoder !== undefined) return await pipeline(body, searchChunks, decoder(), searchChunks, drain)
    await pipeline(body, searchChunks, drain)
    if (encoding !== 'identity') throw new Error(`its body is encoded with ${encoding}`)
  }

  async function read (): Promise<void> {
    const response = await app.inject({ ...request, payloadAsStream: true, signal: abort.signal })
    result.status = response.statusCode
    result.handled = toHandlerRun(traces.get(response.raw.res))
    search(JSON.stringify(response.headers))
    await readBody(response.stream(), String(response.headers['content-encoding'] ?? 'identity').toLowerCase())
  }

  subscribe(HANDLER_STARTS, onHandler)
  try {
    await withDeadline(read(), timeout, () => new Error(`it did not end within ${timeout} ms`))
  } catch (error) {
    result.readError = error instanceof Error ? error.message : 'it broke off'
    abort.abort()
  } finally {
    unsubscribe(HANDLER_STARTS, onHandler)
  }
  return result
}
