import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import { option } from '../../shared/checks.js'
import type { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { ContextChange } from '../scope/contexts.js'

export interface TenantEvent {
  readonly tenant: Tenant
  /** The record before the change, if the change was made in this process to a tenant that existed. */
  readonly previous?: Tenant
  /** Whether another process made the change. */
  readonly remote: boolean
}

export interface TenancyEvents {
  /** Provisioning finished, and the tenant is served. */
  created: TenantEvent
  /** The tenant's slug, domains, type, parent, sharing, data or secrets changed. */
  updated: TenantEvent
  suspended: TenantEvent
  maintenanceStarted: TenantEvent
  activated: TenantEvent
  deleted: TenantEvent
  restored: TenantEvent
  purged: TenantEvent
  provisionFailed: { readonly tenant: Tenant, readonly error: TenancyError }
  /** A token of the handoff plugin was accepted. */
  handoff: {
    readonly tenant: Tenant
    readonly userId: string
    readonly impersonatorId: string | null
    readonly request: FastifyRequest
  }
  contextChanged: ContextChange
  resolveFailed: { readonly request: FastifyRequest, readonly error: TenancyError }
}

export interface ListenerOptions {
  /** Also listen to changes that other processes make. Use it to close sockets, but not to send a welcome mail. */
  remote?: boolean
}

export const CHANGE_EVENTS = [
  'created', 'updated', 'suspended', 'maintenanceStarted', 'activated', 'deleted', 'restored', 'purged'
] as const
const EVENTS: ReadonlyArray<keyof TenancyEvents> = [
  ...CHANGE_EVENTS,
  'provisionFailed', 'resolveFailed', 'handoff', 'contextChanged'
]

export type ChangeEvent = typeof CHANGE_EVENTS[number]

/** Calls a listener with no tenant, as work that the app's close waits for. */
type RunListener = (listener: () => unknown) => Promise<unknown>

interface Subscription {
  readonly event: keyof TenancyEvents
  readonly listener: (payload: never) => unknown
  readonly remote: boolean
}

/** The app's tenancy events. Listeners run with no tenant and are not awaited, and their errors are only logged. */
export class Events {
  readonly #subscriptions = new Set<Subscription>()
  readonly #names: Array<keyof TenancyEvents> = [...EVENTS]
  readonly #log: FastifyBaseLogger
  readonly #runListener: RunListener

  constructor (log: FastifyBaseLogger, runListener: RunListener) {
    this.#log = log
    this.#runListener = runListener
  }

  /** Lets the app listen to a plugin's events. */
  add (names: ReadonlyArray<keyof TenancyEvents>): void {
    this.#names.push(...names)
  }

  on<E extends keyof TenancyEvents>(
    event: E,
    listener: (payload: TenancyEvents[E]) => unknown,
    options: ListenerOptions = {}
  ): () => void {
    option.oneOf('The event', event, this.#names)
    option.function('The listener', listener)
    option.keys('The options of on()', options, ['remote'])
    const subscription = { event, listener, remote: option.oneOf('remote', options.remote ?? false, [true, false]) }
    this.#subscriptions.add(subscription)
    return () => { this.#subscriptions.delete(subscription) }
  }

  wantsRemote (event: ChangeEvent): boolean {
    return [...this.#subscriptions].some((subscription) => subscription.event === event && subscription.remote)
  }

  emit<E extends keyof TenancyEvents> (event: E, payload: TenancyEvents[E]): void {
    const isRemote = 'remote' in payload && payload.remote
    for (const subscription of [...this.#subscriptions]) {
      if (subscription.event !== event || (isRemote && !subscription.remote)) continue
      this.#runListener(() => subscription.listener(payload as never))
        .catch((err: unknown) => this.#log.error({ err, event }, 'a tenancy event listener failed'))
    }
  }
}
