import type { FastifyInstance, RouteOptions } from 'fastify'
import { TenancyError } from '../../shared/errors.js'
import { refuse, type Guard } from '../../core/http/guards/guards.js'
import { getKernel } from '../../core/kernel.js'
import { getRequestScope } from '../../core/http/routes/request-scope.js'
import { listInstanceHooks } from '../../core/http/routes/fastify-internals.js'
import type { Contexts } from './contexts.js'
import { ContextError } from './errors.js'
import { checkRules, parseRules, type Rule } from './rules.js'
import type { ContextRules } from './types.js'

const rulesOfHooks = new WeakMap<object, readonly Rule[]>()

/** A Fastify hook that resolves and checks contexts. Put it after your authentication. A second one adds to the first. */
export function useContext (given: ContextRules): Guard {
  const rules = parseRules(given)
  const hook: Guard = async function useContext (request, reply) {
    const contexts = checked(rules, getKernel(request.server).contexts, 'useContext()')
    const state = getRequestScope(request)
    if (state === undefined) throw new TenancyError('BAD_OPTION', 'useContext() ran before the tenant was known. Add its hook after registering fastify-tenancy')
    try {
      await contexts.use(state, request, rules)
    } catch (error) {
      if (!(error instanceof ContextError)) throw error
      await refuse(error, error.statusCode === 403 ? 'denied' : undefined, request, reply)
    }
  }
  rulesOfHooks.set(hook, rules)
  return hook
}

function checked (rules: readonly Rule[], contexts: Contexts | undefined, subject: string): Contexts {
  if (contexts === undefined) throw new TenancyError('BAD_OPTION', `${subject} needs the context plugin. Register fastify-tenancy/context`)
  checkRules(rules, contexts.declarations, subject)
  return contexts
}

/** For once every plugin has loaded. */
export function checkContextHooks (instance: FastifyInstance, route: RouteOptions, contexts: Contexts | undefined): void {
  for (const hook of [listInstanceHooks(instance), route.onRequest, route.preParsing, route.preValidation, route.preHandler].flat()) {
    const rules = rulesOfHooks.get(Object(hook))
    if (rules !== undefined) checked(rules, contexts, `useContext() on ${route.url}`)
  }
}
