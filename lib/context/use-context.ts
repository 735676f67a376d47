import { TenancyError } from '../errors.js'
import { refuse, type Guard } from '../identify/guards.js'
import { kernelOf } from '../kernel.js'
import { stateOf } from '../scope/state.js'
import type { Declarations } from './declarations.js'
import { ContextError } from './errors.js'
import { checkRules, parseRules, type Rule } from './rules.js'
import type { ContextRules } from './types.js'

const rulesOfHooks = new WeakMap<object, readonly Rule[]>()

/** A Fastify hook that resolves and checks contexts. Put it after your authentication. A second one adds to the first. */
export function useContext (given: ContextRules): Guard {
  const rules = parseRules(given)
  const hook: Guard = async function useContext (request, reply) {
    const { contexts } = kernelOf(request.server)
    if (contexts === undefined) throw new TenancyError('BAD_OPTION', 'useContext() needs the context plugin. Register fastify-tenancy/context')
    checkRules(rules, contexts.declarations, 'useContext()')
    try {
      await contexts.use(stateOf(request.tenancy), request, rules)
    } catch (error) {
      if (!(error instanceof ContextError)) throw error
      await refuse(error, error.statusCode === 403 ? 'denied' : undefined, request, reply)
    }
  }
  rulesOfHooks.set(hook, rules)
  return hook
}

/** For boot. Hooks that are not ours are passed over. */
export function checkHooks (hooks: readonly unknown[], declarations: Declarations, subject: string): void {
  for (const hook of hooks) checkRules(rulesOfHooks.get(Object(hook)) ?? [], declarations, subject)
}
