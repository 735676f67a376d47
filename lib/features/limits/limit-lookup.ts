import type { TenantLimits } from '../../core/scope/limits.js'
import type { Scopes } from '../../core/scope/scopes.js'
import { noTenant, type ScopeState } from '../../core/scope/state.js'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import { isThenable } from '../../shared/checks.js'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import { withDeadline } from '../../shared/time.js'
import { parsePlan } from './parse-plan.js'
import type { LimitsFunction } from './types.js'

type Answer = TenantLimits | Promise<TenantLimits>

/** An async call of the app's function, and the call that waits for it to end. */
interface RunningCall {
  readonly tenant: Tenant
  readonly result: Promise<TenantLimits>
  next?: Promise<TenantLimits>
}

const USE_CENTRAL = 'It cannot use the database, files or quotas of its own tenant. Read the plan from central data'

const failed = (problem: string, cause?: unknown): TenancyError =>
  new TenancyError('LIMITS_FAILED', `The limits function ${problem}`, { cause })

/** An outage of something that the function asked stays a 503, so that clients try again. */
function toFailure (cause: unknown): TenancyError {
  if (cause instanceof TenancyError && cause.statusCode === 503) return cause
  return hasCode(cause, 'LIMITS_FAILED') ? cause : failed('threw an error for this tenant', cause)
}

function parse (plan: unknown): TenantLimits {
  try {
    return parsePlan(plan)
  } catch (cause) {
    if (!(cause instanceof TenancyError)) throw toFailure(cause)
    throw failed(`returned something wrong for this tenant. ${cause.message}`)
  }
}

/** Calls the app's `limits` function when a scope first needs its limits, and keeps the result in that scope. */
export class LimitLookup {
  readonly #limits: LimitsFunction
  readonly #scopes: Scopes
  readonly #timeout: number
  readonly #running = new Map<TenantHandle, RunningCall>()
  #calling: TenantHandle | undefined

  constructor (limits: LimitsFunction, scopes: Scopes, timeout: number) {
    this.#limits = limits
    this.#scopes = scopes
    this.#timeout = timeout
  }

  /** A failure is not kept, so the scope's next call tries again. */
  readonly get = (given: ScopeState): Answer => {
    // A resource's scope outlives many requests, and must not keep the plan that the first of them had.
    const state = given.isResourceScope ? this.#scopes.findCaller(given) ?? given : given
    const { handle, limits } = state
    if (handle === null) throw noTenant()
    if (limits?.tenant === handle.tenant) return limits.value

    const { tenant } = handle
    const known = state.limits = { tenant, value: this.#ask(handle) }
    if (known.value instanceof Promise) {
      known.value.then(
        (value) => { known.value = value },
        () => { if (state.limits === known) state.limits = undefined }
      )
    }
    return known.value
  }

  /**
   * A tenant has one async call at a time, so that its flood of requests cannot flood the central database. The scopes
   * that arrive meanwhile share the next call, because the running one may have read the plan before it changed.
   */
  #ask (handle: TenantHandle): Answer {
    if (this.#calling === handle) throw failed(`needs its own result. ${USE_CENTRAL}`)
    const running = this.#running.get(handle)
    if (running === undefined) return this.#call(handle)
    return (running.next ??= running.result.then(() => this.#call(handle), (error: unknown) => {
      // With the same record they share the failure too, or a function that waits for its own result would never stop.
      if (handle.tenant === running.tenant) throw error
      return this.#call(handle)
    }))
  }

  #call (handle: TenantHandle): Answer {
    const limits = this.#limits
    const outer = this.#calling
    let plan: unknown
    this.#calling = handle
    try {
      // A query builder runs when its `then` is called, which must happen with no tenant too.
      plan = this.#scopes.detach(() => {
        const returned = limits(handle.tenant)
        return isThenable(returned) ? Promise.resolve(returned) : returned
      })
    } catch (error) {
      throw toFailure(error)
    } finally {
      this.#calling = outer
    }
    if (!(plan instanceof Promise)) return parse(plan)

    const late = (): Error => failed(`did not answer in ${this.#timeout} ms. ${USE_CENTRAL}`)
    const result = withDeadline(plan, this.#timeout, late)
      .then(parse, (error: unknown) => { throw toFailure(error) })
      .finally(() => this.#running.delete(handle))
    this.#running.set(handle, { tenant: handle.tenant, result })
    return result
  }
}
