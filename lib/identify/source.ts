import type { BuiltInIdentifier, IdentifierFunction } from './identifiers.js'

interface SourceDetails {
  read?: IdentifierFunction
  by?: 'slug' | 'id'
  vary?: readonly string[]
  expects?: string
  needsCookieSecret?: boolean
}

/** An identifier as the resolver sees it. Those that name a host have no `read`, because they need the central domains. */
export class Source implements BuiltInIdentifier {
  readonly kind: BuiltInIdentifier['kind']
  readonly read: IdentifierFunction | undefined
  readonly by: 'slug' | 'id'
  readonly vary: readonly string[]
  /** What a client should have sent, for the error when nothing came. */
  readonly expects: string | undefined
  readonly needsCookieSecret: boolean
  readonly readsHost: boolean

  constructor (kind: BuiltInIdentifier['kind'], details: SourceDetails = {}) {
    this.kind = kind
    this.read = details.read
    this.by = details.by ?? 'slug'
    this.vary = details.vary ?? []
    this.expects = kind === 'origin' ? 'the Origin header' : details.expects
    this.needsCookieSecret = details.needsCookieSecret ?? false
    this.readsHost = kind === 'subdomain' || kind === 'domain'
  }
}
