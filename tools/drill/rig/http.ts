import { Agent, request, type OutgoingHttpHeaders } from 'node:http'

export interface Call {
  readonly method: 'GET' | 'POST' | 'PUT'
  readonly path: string
  readonly headers: OutgoingHttpHeaders
  readonly body?: string
  /** Hangs up after this long. Of an upload, only the first half is sent. */
  readonly abortAfterMs?: number
}

export type Outcome =
  | { readonly kind: 'answered', readonly status: number, readonly body: string }
  | { readonly kind: 'aborted' | 'hung' | 'disconnected' }

/** One for all tenants, so that each socket serves many in turn. */
const agent = new Agent({ keepAlive: true, scheduling: 'fifo' })

/** What a load balancer does when it takes a process out of service. */
export function closeIdleSockets (port: number): void {
  const idle = Object.values(agent.freeSockets).flatMap((sockets) => sockets ?? [])
  for (const socket of idle) if (socket.remotePort === port) socket.destroy()
}

export async function send (
  port: number,
  { method, path, headers, body = '', abortAfterMs }: Call,
  limitMs: number
): Promise<Outcome> {
  return await new Promise((resolve) => {
    const outgoing = request({
      host: '127.0.0.1',
      port,
      agent,
      method,
      path,
      headers: { ...headers, 'content-length': Buffer.byteLength(body) }
    })
    const timer = setTimeout(() => {
      resolve({ kind: abortAfterMs === undefined ? 'hung' : 'aborted' })
      outgoing.destroy()
    }, abortAfterMs ?? limitMs)
    const end = (outcome: Outcome): void => {
      clearTimeout(timer)
      resolve(outcome)
    }
    outgoing.on('error', () => end({ kind: 'disconnected' }))
    outgoing.on('response', (response) => {
      let text = ''
      response.setEncoding('utf8').on('data', (chunk: string) => { text += chunk })
      response.on('error', () => end({ kind: 'disconnected' }))
      response.on('end', () => {
        if (!outgoing.writableEnded) outgoing.destroy()
        end({ kind: 'answered', status: response.statusCode ?? 0, body: text })
      })
    })
    if (abortAfterMs !== undefined && method === 'PUT') outgoing.write(body.slice(0, body.length >> 1))
    else outgoing.end(body)
  })
}
