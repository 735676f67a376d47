import type { FastifyInstance } from 'fastify'
import type { BuiltInIdentifier, IdentifierFunction } from './identifiers.js'

interface SourceDetails {
  read?: IdentifierFunction
  by?: 'slug' | 'id'
  name?: string
  sign?: (value: string, app: FastifyInstance) => string
  vary?: readonly string[]
  expects?: string
  needsCookieSecret?: boolean
}

/**
 * An identifier as the resolver sees it. Those that name a host have no `read`, because they need the central domains.
 */
export class Source implements BuiltInIdentifier {
  readonly kind: BuiltInIdentifier['kind']
  readonly read: IdentifierFunction | undefined
  readonly by: 'slug' | 'id'
  /** Of the header, query parameter or cookie. */
  readonly name: string
  /** Makes the cookie value that `read` accepts, where it wants a signed one. */
  readonly sign: SourceDetails['sign']
  readonly vary: readonly string[]
  /** What a client should have sent, for the error when nothing came. */
  readonly expects: string | undefined
  readonly needsCookieSecret: boolean
  readonly readsHost: boolean

  constructor (kind: BuiltInIdentifier['kind'], details: SourceDetails = {}) {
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
