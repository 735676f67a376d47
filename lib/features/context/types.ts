import type { FastifyRequest } from 'fastify'
import type { ContextName, KnownContexts } from '../../core/scope/contexts.js'
import type { Scope } from '../../core/scope/types.js'
import type { Awaitable } from '../../shared/awaitable.js'
import type { Tenant } from '../../shared/tenant.js'

/** Each context's value by name, or `null` if it is not set. */
export type ContextValues = { readonly [Name in ContextName]: KnownContexts[Name] | null }

export type ContextId = string | number | bigint

export interface ContextCheckInput {
  /** `null` on the central site. */
  readonly tenant: Tenant | null
  /** The contexts that are declared before the one being checked. */
  readonly context: ContextValues
  /** `null` in a job or a script. */
  readonly request: FastifyRequest | null
}

export interface ContextDefinition<Value = unknown> {
  /** Reads the context's key from the request. Return `undefined` or `null` if the request has none. */
  key (request: FastifyRequest): Awaitable<ContextId | null | undefined>
  /**
   * Loads the value for a key. Return nothing if there is none. The scope has the contexts that are declared before
   * this one.
   */
  resolve (key: string, scope: Scope): Awaitable<Value | null | undefined>
  /** Decides on access: anything but `true` denies it. It runs in jobs too. */
  check? (value: Value, about: ContextCheckInput): Awaitable<boolean>
  /** Returns the id by which rows are scoped to this context. */
  id (value: Value): ContextId
  /** Returns the JSON that a job stores for this context. By default a job stores the key. It cannot be async. */
  serialize? (value: Value): unknown
  /** Loads the value from that JSON. By default, `resolve` is used. */
  deserialize? (data: unknown, scope: Scope): Awaitable<Value | null | undefined>
  /** Replacing one of these contexts clears this one. By default, all that are declared before it. */
  dependsOn?: readonly ContextName[]
}

export interface TenantContextOptions {
  /** The definitions by name. They resolve in the order of their keys. */
  contexts: { readonly [Name in ContextName]: ContextDefinition<KnownContexts[Name]> }
}

/** With `requireIf` and `acceptIf`, the context is left `null` unless the one that they name is set. */
export type ContextRule =
  'require' | 'accept' | { readonly requireIf: ContextName } | { readonly acceptIf: ContextName }

export type ContextRules = { readonly [Name in ContextName]?: ContextRule }

/** `null` clears a context. */
export type ContextKeys = { readonly [Name in ContextName]?: ContextId | null }
