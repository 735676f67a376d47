import assert from 'node:assert/strict'
import { createHash, randomBytes, type Hash } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { request, type ClientRequest, type IncomingMessage } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { startServer } from '../server-process.js'
import { atMost } from './limit.js'

const BYTES = 2 ** 30
const CHUNK = 2 ** 20
const ROUNDS = 3
const LIMIT_MB = 100
const TIME_LIMIT_MS = 120_000

/** No two chunks are alike, so the checksum also catches one that is out of place. */
function * content (hash: Hash): Generator<Buffer> {
  const noise = randomBytes(CHUNK)
  for (let offset = 0; offset < BYTES; offset += CHUNK) {
    const chunk = Buffer.from(noise)
    chunk.writeUInt32BE(offset)
    hash.update(chunk)
    yield chunk
  }
}

function open (port: number, method: string, headers: Record<string, string> = {}): ClientRequest {
  return request({
    host: '127.0.0.1',
    port,
    method,
    path: '/file',
    agent: false,
    signal: AbortSignal.timeout(TIME_LIMIT_MS),
    headers: { host: 'acme.bench.test', ...headers }
  })
}

async function responseTo (outgoing: ClientRequest): Promise<IncomingMessage> {
  const [response] = await once(outgoing, 'response')
  assert.equal(response.statusCode, 200)
  return response
}

/** Resolves to the megabytes by which the server's resident memory rose at its highest. */
async function roundTrip (root: string): Promise<number> {
  const server = await startServer<{ rss: number, peak: number }>(new URL('file-server.ts', import.meta.url), root)
  try {
    const before = await server.read()
    const [sent, received] = [createHash('sha256'), createHash('sha256')]
    const upload = open(server.port, 'PUT', { 'content-type': 'application/octet-stream' })
    const [stored] = await Promise.all([responseTo(upload), pipeline(content(sent), upload)])
    await stored.toArray()
    for await (const chunk of await responseTo(open(server.port, 'GET').end())) received.update(chunk)
    assert.equal(received.digest('hex'), sent.digest('hex'), 'The file came back changed')
    return ((await server.read()).peak - before.rss) / 1e6
  } finally {
    await server.stop()
  }
}

export async function streamLargeFile (): Promise<void> {
  const extras: number[] = []
  for (let round = 0; round < ROUNDS; round++) {
    const root = await mkdtemp(join(tmpdir(), 'bench-storage-'))
    extras.push(await roundTrip(root).finally(async () => await rm(root, { recursive: true, force: true })))
  }
  console.log(atMost('Extra memory for a 1 GiB file in and out, MB', extras, LIMIT_MB, 0))
}
