import type { FastifyError, FastifyInstance, FastifyReply } from 'fastify'
import { render } from './pages.js'

type Refusal = readonly [title: string, message?: string]

const NOT_FOUND: Refusal = ['There is no such page', 'Check the address, or go back and try another link.']
const FORBIDDEN: Refusal = [
  'You do not have access',
  'Your account may not open this page. An admin of the workspace can change that.'
]
const STALE_FORM: Refusal = ['This form has expired', 'Go back, reload the page and send it again.']

const BY_CODE: Record<string, Refusal> = {
  FST_TENANCY_NOT_FOUND: ['There is no workspace here', 'Check the address. If the name is free, it can be yours.'],
  FST_TENANCY_SUSPENDED: ['This workspace is suspended', 'Its data is safe. Contact support to have it opened again.'],
  FST_TENANCY_UNAVAILABLE: ['This workspace will be back soon'],
  FST_TENANCY_UNAUTHENTICATED: ['Log in first', 'This page is for members of the workspace.'],
  FST_TENANCY_FORBIDDEN: FORBIDDEN,
  FST_TENANCY_MISMATCH: FORBIDDEN,
  FST_TENANCY_WRONG_DOMAIN: NOT_FOUND,
  FST_TENANCY_CONTEXT_NOT_FOUND: ['There is no such project', 'This workspace has no project with that id.'],
  FST_CSRF_MISSING_SECRET: STALE_FORM,
  FST_CSRF_INVALID_TOKEN: STALE_FORM
}

/** With no `onResolveFailure` or `onGuardFailure`, every refusal of the suite comes to Fastify's error handler. */
export function addRefusals (app: FastifyInstance): void {
  app.setNotFoundHandler((_request, reply) => showMissing(reply))

  app.setErrorHandler<FastifyError>((error, request, reply) => {
    const status = error.statusCode ?? 500
    const known = BY_CODE[error.code]
    const isOurFault = known === undefined && status >= 500
    if (isOurFault) request.log.error({ err: error })
    const fallback: Refusal = isOurFault ? ['Something went wrong', 'Try again in a moment.'] : ['That did not work']
    const [title, message = error.message] = known ?? fallback
    const offersSignup = error.code === 'FST_TENANCY_NOT_FOUND'
    return render(reply.code(status), 'notice', { title, message, offersSignup })
  })
}

export function showMissing (reply: FastifyReply): FastifyReply {
  return render(reply.code(404), 'notice', { title: NOT_FOUND[0], message: NOT_FOUND[1] })
}
