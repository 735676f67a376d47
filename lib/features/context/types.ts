import type { FastifyRequest } from 'fastify'
import type { ContextName, KnownContexts } from '../../core/scope/contexts.js'
import type { Scope } from '../../core/scope/types.js'
import type { Awaitable } from '../../shared/awaitable.js'
import type { Tenant } from '../../shared/tenant.js'

/** `null` for one that is not set. */
export type ContextValues = { readonly [Name in ContextName]: KnownContexts[Name] | null }

export type ContextId = string | number | bigint

export interface ContextCheckInput {
  /** `null` on the central site. */
  readonly tenant: Tenant | null
  /** Those declared before this one. */
  readonly context: ContextValues
  /** `null` in a job or a script. */
  readonly request: FastifyRequest | null
}

export interface ContextDefinition<Value = unknown> {
  /** `undefined` or `null` if the request names none. */
  key (request: FastifyRequest): Awaitable<ContextId | null | undefined>
  /** The scope has the contexts that are declared before this one. Return nothing if the key names nothing. */
  resolve (key: string, scope: Scope): Awaitable<Value | null | undefined>
  /** Only `true` admits. It runs in jobs too. */
  check? (value: Value, about: ContextCheckInput): Awaitable<boolean>
  /** What rows are scoped by. */
  id (value: Value): ContextId
  /** JSON for a job to carry, which is the key by default. It cannot be async. */
  serialize? (value: Value): unknown
  /** Loads the value from that JSON. `resolve` does by default. */
  deserialize? (data: unknown, scope: Scope): Awaitable<Value | null | undefined>
  /** Replacing one of these drops this context. By default, all that are declared before it. */
  dependsOn?: readonly ContextName[]
}

export interface TenantContextOptions {
  /** They resolve in this order. */
  contexts: { readonly [Name in ContextName]: ContextDefinition<KnownContexts[Name]> }
}

/** With `requireIf` and `acceptIf`, the context is left `null` unless the one that they name is set. */
export type ContextRule =
  'require' | 'accept' | { readonly requireIf: ContextName } | { readonly acceptIf: ContextName }

export type ContextRules = { readonly [Name in ContextName]?: ContextRule }

/** `null` clears a context. */
export type ContextKeys = { readonly [Name in ContextName]?: ContextId | null }
