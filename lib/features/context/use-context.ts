import type { FastifyInstance } from 'fastify'
import { getKernel } from '../../core/get-kernel.js'
import { refuse, type Guard } from '../../core/http/guards/guards.js'
import { addBootCheck } from '../../core/http/routes/boot-checks.js'
import { getRequestScope } from '../../core/http/routes/request-scope.js'
import type { Kernel } from '../../core/kernel.js'
import { TenancyError } from '../../shared/errors.js'
import type { Contexts } from './contexts.js'
import { ContextError } from './errors.js'
import { checkRules, parseRules, type Rule } from './rules.js'
import type { ContextRules } from './types.js'

/** `useContext()` creates its hook without an app, so the hook looks up its app's contexts here when it runs. */
export const contextsByApp: WeakMap<Kernel, Contexts> = new WeakMap()

/**
 * A Fastify hook that resolves and checks contexts. Put it after your authentication. A second one adds to the first.
 */
export function useContext (given: ContextRules): Guard {
  const rules = parseRules(given)
  const hook: Guard = async function useContext (request, reply) {
    const contexts = requireContexts(rules, request.server, 'useContext()')
    const state = getRequestScope(request)
    if (state === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        'useContext() ran before the tenant was known. Add its hook after registering fastify-tenancy'
      )
    }
    try {
      await contexts.applyRules(state, request, rules)
    } catch (error) {
      if (!(error instanceof ContextError)) throw error
      await refuse(error, error.statusCode === 403 ? 'denied' : undefined, request, reply)
    }
  }
  addBootCheck(hook, (instance, route) => requireContexts(rules, instance, `useContext() on ${route.url}`))
  return hook
}

function requireContexts (rules: readonly Rule[], app: FastifyInstance, subject: string): Contexts {
  const contexts = contextsByApp.get(getKernel(app))
  if (contexts === undefined) {
    throw new TenancyError('BAD_OPTION', `${subject} needs the context plugin. Register fastify-tenancy/context`)
  }
  checkRules(rules, contexts.declarations, subject)
  return contexts
}
