import type { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { requireSameTenant, type Scope } from 'fastify-tenancy'
import { CREDENTIAL, type AppReading, type Operation } from '../protocol.js'
import { performAll } from './operations.js'
import type { Saboteur } from './saboteur.js'
import type { Shutdown } from './shutdown.js'

interface FileRoute { Params: { key: string }, Body: Readable }

export function addTenantRoutes (
  app: FastifyInstance,
  reading: AppReading,
  saboteur: Saboteur,
  shutdown: Shutdown
): void {
  const scopeOf = (request: FastifyRequest): Scope => saboteur.scope(request.tenancy)

  app.addContentTypeParser('application/octet-stream', (_request, payload, done) => done(null, payload))
  app.addHook('onRequest', (_request, reply, done) => {
    reply.raw.once('close', () => { reading.aborted += Number(!reply.raw.writableEnded) })
    done()
  })
  app.addHook('preHandler', requireSameTenant((request) => request.headers[CREDENTIAL] as string))

  app.post<{ Body: Operation[] }>('/operations', async (request) => {
    await saboteur.disturb()
    return await shutdown.track(async () => await performAll(scopeOf(request), request.body, reading, saboteur))
  })

  app.put<FileRoute>('/files/:key', async (request) => {
    if (saboteur.dropsWrite()) await text(request.body)
    else await scopeOf(request).storage.put(request.params.key, request.body)
    return 'stored'
  })

  app.get<FileRoute>('/files/:key', async (request) => await scopeOf(request).storage.stream(request.params.key))
}
