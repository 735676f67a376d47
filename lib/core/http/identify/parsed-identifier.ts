import type { FastifyInstance } from 'fastify'
import type { BuiltInIdentifier, IdentifierFunction } from './identifiers.js'

interface IdentifierDetails {
  read?: IdentifierFunction
  by?: 'slug' | 'id'
  name?: string
  sign?: (value: string, app: FastifyInstance) => string
  vary?: readonly string[]
  expects?: string
  needsCookieSecret?: boolean
}

/**
 * The internal form of an identifier. Those that work on a host name have no `read` function: the resolver handles
 * them, because it knows the central domains.
 */
export class ParsedIdentifier implements BuiltInIdentifier {
  readonly kind: BuiltInIdentifier['kind']
  readonly read: IdentifierFunction | undefined
  readonly by: 'slug' | 'id'
  /** The name of the header, query parameter or cookie. */
  readonly name: string
  /** For a signed cookie: makes a value that `read` accepts. The test kit uses it. */
  readonly sign: IdentifierDetails['sign']
  readonly vary: readonly string[]
  /** Describes what a client should send. It goes into the error for a request that names no tenant. */
  readonly expects: string | undefined
  readonly needsCookieSecret: boolean
  readonly readsHost: boolean

  constructor (kind: BuiltInIdentifier['kind'], details: IdentifierDetails = {}) {
    this.kind = kind
    this.read = details.read
    this.by = details.by ?? 'slug'
    this.name = details.name ?? ''
    this.sign = details.sign
    this.vary = details.vary ?? []
    this.expects = kind === 'origin' ? 'the Origin header' : details.expects
    this.needsCookieSecret = details.needsCookieSecret ?? false
    this.readsHost = kind === 'subdomain' || kind === 'domain'
  }
}
