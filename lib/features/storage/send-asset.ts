import { finished } from 'node:stream'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Scope } from '../../core/plugin-api/index.js'
import { hasCode } from '../../shared/errors.js'
import { buildEtag, getContentType, isFresh, parseRange, SANDBOX } from './asset-headers.js'
import type { ByteRange, DiskDriver, FileContent, FileInfo } from './driver.js'
import { checkKey, fileNotFound } from './keys.js'
import type { Mount } from './mount.js'

export interface Asset {
  readonly mount: Mount
  readonly scope: Scope | null
  readonly key: string
  /** The `Content-Disposition` header, if any. */
  readonly disposition?: string
}

/**
 * Sends a file. Headers are set only once the file is found, so that an error is never sent with a file's type or ETag.
 */
export async function sendAsset (request: FastifyRequest, reply: FastifyReply, asset: Asset): Promise<unknown> {
  const { key } = asset
  const { headers, method } = request
  const folder = asset.mount.getFolder(asset.scope)

  if (method === 'HEAD' || headers['if-none-match'] !== undefined || headers.range !== undefined) {
    const info = await find(asset, (driver) => driver.stat(folder, key))
    const etag = buildEtag(folder, info)
    if (isFresh(headers['if-none-match'], etag)) return await setCacheHeaders(reply, etag).code(304).send()
    if (method === 'HEAD') return await setBodyHeaders(setCacheHeaders(reply, etag), asset, info).send()

    const range = (headers['if-range'] ?? etag) === etag ? parseRange(headers.range, info.size) : undefined
    if (range === 'unsatisfiable') {
      return await setCacheHeaders(reply, etag).code(416).header('content-range', `bytes */${info.size}`).send()
    }
    if (range !== undefined) {
      const part = await find(asset, (driver) => driver.read(folder, key, range))
      if (part.version === info.version) {
        return await sendBody(setBodyHeaders(setCacheHeaders(reply, etag), asset, part, range), part)
      }
      // The file was replaced in between, and a part of the new one would corrupt the client's copy of the old.
      part.body.destroy()
    }
  }

  const file = await find(asset, (driver) => driver.read(folder, key))
  return await sendBody(setBodyHeaders(setCacheHeaders(reply, buildEtag(folder, file)), asset, file), file)
}

function sendBody (reply: FastifyReply, { body }: FileContent): FastifyReply {
  // Fastify does not close a stream that an `onSend` hook fails on or replaces, which would leave its file open.
  finished(reply.raw, () => body.destroy())
  return reply.send(body)
}

// An invalid key gives a visitor the same 404 as a missing file.
async function find<T> ({ mount, key }: Asset, call: (driver: DiskDriver) => Promise<T | null>): Promise<T> {
  try {
    checkKey(key)
    const found = await mount.attempt('read a file', call)
    if (found !== null) return found
  } catch (error) {
    if (!hasCode(error, 'INVALID')) throw error
  }
  throw fileNotFound(key)
}

function setCacheHeaders (reply: FastifyReply, etag: string): FastifyReply {
  // Caches must revalidate each time, because the file can be replaced, or its tenant suspended, while the URL stays
  // the same.
  if (!reply.hasHeader('cache-control')) reply.header('cache-control', 'no-cache')
  return reply.headers({
    etag,
    'accept-ranges': 'bytes',
    'x-content-type-options': 'nosniff',
    'content-security-policy': SANDBOX
  })
}

function setBodyHeaders (
  reply: FastifyReply,
  { key, disposition }: Asset,
  { size }: FileInfo,
  range?: ByteRange
): FastifyReply {
  reply.header('content-type', getContentType(key))
  if (disposition !== undefined) reply.header('content-disposition', disposition)
  if (range === undefined) return reply.header('content-length', size)
  return reply
    .code(206)
    .headers({
      'content-length': range.end - range.start + 1,
      'content-range': `bytes ${range.start}-${range.end}/${size}`
    })
}
