import type { FastifyReply, FastifyRequest } from 'fastify'
import type { TenancyError } from 'fastify-tenancy'
import { ContextError } from 'fastify-tenancy/context'
import { html } from './html.js'
import { sendPage } from './page.js'

/** For a request that reached no tenant, or one that is not being served. */
export function showRefusal (error: TenancyError, request: FastifyRequest, reply: FastifyReply): FastifyReply {
  reply.code(error.statusCode)
  if (error.code !== 'FST_TENANCY_NOT_FOUND') return sendPage(reply, 'This page is not available', html`<p>${error.message}</p>`)
  return sendPage(reply, 'There is no workspace here', html`
    <p>Check the address, or <a href="${request.server.tenancy.central.url()}">create a workspace</a>.</p>`)
}

/** For a request that a guard turned away, or whose project is not there. */
export function showDenial (error: TenancyError, _request: FastifyRequest, reply: FastifyReply): FastifyReply {
  if (error instanceof ContextError) return showMissing(reply, error.context)
  return sendPage(reply.code(error.statusCode), 'This page needs the pro plan', html`<p>This workspace is on the free plan.</p>`)
}

export function showMissing (reply: FastifyReply, what: string): FastifyReply {
  return sendPage(reply.code(404), `There is no such ${what}`, html`<p>This workspace has no ${what} with that id.</p>`)
}
