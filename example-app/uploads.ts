import multipart from '@fastify/multipart'
import type { FastifyInstance, FastifyRequest } from 'fastify'

export const MAX_UPLOAD_BYTES = 2_000_000

export interface Upload {
  name: string
  /** Cut short one byte past the limit, so check its length. */
  content: Buffer
}

/**
 * Reads a multipart form into `request.body` before any handler runs, so that its CSRF token is checked like any other.
 */
export async function addUploads (app: FastifyInstance): Promise<void> {
  await app.register(multipart, {
    throwFileSizeLimit: false,
    limits: { fileSize: MAX_UPLOAD_BYTES + 1, files: 1, fields: 5, fieldSize: 1000, parts: 6 }
  })

  app.addHook('preValidation', async (request) => {
    if (!request.isMultipart()) return
    const body: Record<string, unknown> = {}
    try {
      for await (const part of request.parts()) {
        body[part.fieldname] = part.type === 'file'
          ? { name: part.filename, content: await part.toBuffer() }
          : part.value
      }
    } catch (cause) {
      throw Object.assign(new Error('The form could not be read', { cause }), { statusCode: 400 })
    }
    request.body = body
  })
}

export function upload ({ body }: FastifyRequest, name: string): Upload | undefined {
  const value = Object(body)[name] as Upload | undefined
  // A browser sends a nameless file when none was chosen.
  return Buffer.isBuffer(value?.content) && value.name ? value : undefined
}
