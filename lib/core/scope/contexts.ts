// A context is a level inside a tenant, such as a project. Scopes carry contexts, and a plugin declares and loads them.
import type { FastifyRequest } from 'fastify'
import type { Tenant } from '../../shared/tenant.js'

/** Merge each context's name and the type of its value into this interface. */
export interface TenantContexts {}

export type KnownContexts = keyof TenantContexts extends never ? Record<string, unknown> : TenantContexts

export type ContextName = keyof KnownContexts & string

/** One context was set, replaced, cleared or restored. */
export type ContextChange<Name extends ContextName = ContextName> = Name extends unknown
  ? {
      readonly name: Name
      readonly value: KnownContexts[Name] | null
      readonly previous: KnownContexts[Name] | null
      readonly tenant: Tenant | null
      readonly request: FastifyRequest | null
    }
  : never

/** The contexts that one scope carries. The object is immutable. */
export interface ScopeContexts {
  /** The name and the value of a Postgres setting for each context that is set. */
  readonly settings: ReadonlyArray<readonly [string, string]>
  /** JSON for a job to carry, or `undefined` if no context is set. */
  serialize (): Record<string, unknown> | undefined
}
