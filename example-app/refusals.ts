// An error's own message is written for developers, so no page shows it.
import type { FastifyError, FastifyInstance, FastifyReply } from 'fastify'
import { errors } from 'fastify-tenancy'
import { authenticateAnywhere, isCentralHost } from './auth/logins.js'
import { render } from './pages.js'

type Refusal = readonly [title: string, message: string]

const NOT_FOUND: Refusal = ['There is no such page', 'Check the address, or go back and try another link.']
const FORBIDDEN: Refusal = [
  'You do not have access',
  'Your account may not open this page. An admin of the workspace can change that.'
]
const STALE_FORM: Refusal = ['This form has expired', 'Go back, reload the page and send it again.']
const BAD_REQUEST: Refusal = ['That did not work', 'Go back, check what you sent and try again.']
const OUR_FAULT: Refusal = ['Something went wrong', 'Try again in a moment.']

const BY_CODE: Record<string, Refusal> = {
  FST_TENANCY_NOT_FOUND: ['There is no workspace here', 'Check the address. If the name is free, it can be yours.'],
  FST_TENANCY_SUSPENDED: ['This workspace is suspended', 'Its data is safe. Contact support to have it opened again.'],
  FST_TENANCY_UNAVAILABLE: ['This workspace is not ready yet', 'Its setup has not finished.'],
  FST_TENANCY_QUOTA_EXCEEDED: ['This workspace has reached a limit', 'An admin can choose a larger plan.'],
  FST_TENANCY_CONTEXT_NOT_FOUND: ['There is no such project', 'It may have been deleted.'],
  FST_CSRF_MISSING_SECRET: STALE_FORM,
  FST_CSRF_INVALID_TOKEN: STALE_FORM
}

const BY_STATUS: Record<number, Refusal> = {
  401: ['Log in first', 'This page is for members of the workspace.'],
  403: FORBIDDEN,
  404: NOT_FOUND,
  409: ['That cannot be done right now', 'Something has changed since you opened the page. Go back and reload it.'],
  413: ['That is too large', 'Go back and send something smaller.'],
  429: ['Too many attempts', 'Wait a minute and try again.']
}

/** What the package says when the operator gave no message. */
const DEFAULT_MAINTENANCE_MESSAGE = 'This tenant is down for maintenance'

function explain (error: FastifyError, status: number): Refusal {
  if (error instanceof errors.FST_TENANCY_UNAVAILABLE && error.tenant?.status === 'maintenance') {
    const isOperators = error.message !== DEFAULT_MAINTENANCE_MESSAGE
    return ['This workspace will be back soon', isOperators ? error.message : 'We are doing some maintenance.']
  }
  return BY_CODE[error.code] ?? BY_STATUS[status] ?? (status < 500 ? BAD_REQUEST : OUR_FAULT)
}

/** With no `onResolveFailure` or `onGuardFailure`, every refusal of the suite comes to Fastify's error handler. */
export function addRefusals (app: FastifyInstance): void {
  app.setNotFoundHandler(async (request, reply) => {
    await authenticateAnywhere(request)
    // A member keeps the workspace's tabs.
    if (request.login?.tenantId === request.tenant?.id) {
      request.role = (await app.tenancy.accounts.membership(request))?.roles[0]
    }
    return await showRefusal(reply.code(404), NOT_FOUND)
  })

  app.setErrorHandler<FastifyError>(async (error, request, reply) => {
    // The only schemas are those of ids in addresses.
    const status = error.validation ? 404 : error.statusCode ?? 500
    const refusal = explain(error, status)
    if (refusal === OUR_FAULT) request.log.error({ err: error })
    return await showRefusal(reply.code(status), refusal, error.code === 'FST_TENANCY_NOT_FOUND')
  })
}

async function showRefusal (reply: FastifyReply, [title, message]: Refusal, offersSignup = false): Promise<unknown> {
  const { request } = reply
  // Someone who is logged in has no cookie on a host that they have not entered.
  let mayBeLoggedIn = !isCentralHost(request)
  // A refusal may come before the route's own hooks, and the header needs to know who is asking.
  if (request.login === null) await authenticateAnywhere(request).catch(() => { mayBeLoggedIn = true })
  return await render(reply, 'notice', { title, message, offersSignup, mayBeLoggedIn })
}

export function showMissing (reply: FastifyReply): FastifyReply {
  return render(reply.code(404), 'notice', { title: NOT_FOUND[0], message: NOT_FOUND[1] })
}
