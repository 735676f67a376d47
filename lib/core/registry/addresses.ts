import { domainToUnicode } from 'node:url'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { CentralDomains } from './central-domains.js'
import { taken, toClaim } from './claims.js'
import { MAX_DOMAINS, parseDomain, parseDomains, parseSlug } from './fields.js'
import type { StoreGateway } from './store-gateway.js'

const PUNYCODE_LABEL = /(?:^|\.)xn--/

/** A label that starts with `xn--` is read as Punycode. If it is not valid as that, many URL parsers refuse it. */
function assertValidPunycode (kind: 'slug' | 'domain', name: string): void {
  if (!PUNYCODE_LABEL.test(name)) return
  // For such a label, Node 20 gives an empty text, and Node 24 leaves the label as it is.
  const decoded = domainToUnicode(`${name}.x`)
  if (decoded !== '' && !PUNYCODE_LABEL.test(decoded)) return
  throw new TenancyError(
    'INVALID',
    `The ${kind} ${quote(name)} has the prefix "xn--", but is not valid Punycode. Remove the prefix`
  )
}

/** Decides which slugs and domains a tenant may claim. */
export class Addresses {
  readonly #central: CentralDomains
  readonly #reserved: ReadonlySet<string>
  readonly #store: StoreGateway

  constructor (central: CentralDomains, reservedSlugs: readonly string[], store: StoreGateway) {
    this.#central = central
    this.#reserved = new Set(['www', ...reservedSlugs])
    this.#store = store
  }

  async checkSlug (value: unknown, tenantId: string): Promise<string> {
    const slug = parseSlug(value)
    assertValidPunycode('slug', slug)
    if (this.#isReserved(slug)) throw new TenancyError('INVALID', `The slug ${quote(slug)} is reserved`)
    // A domain that was stored before its parent became a central domain has not claimed its label, so it is looked up.
    for (const parent of this.#central.parents) {
      const holder = await this.#store.find({ by: 'domain', value: `${slug}.${parent}` })
      if (holder !== null && String(holder.id) !== tenantId) throw taken(toClaim({ by: 'slug', value: slug }))
    }
    return slug
  }

  checkDomain (value: unknown): string {
    return this.#assertAllowed(parseDomain(value))
  }

  checkDomains (value: unknown): string[] {
    return parseDomains(value).map((domain) => this.#assertAllowed(domain))
  }

  /**
   * The unique names that a record holds. A domain under a central domain also claims its label as a slug, so that the
   * store stops another tenant from taking the same host by its slug.
   */
  listClaims (slug: string, domains: readonly string[]): string[] {
    if (domains.length > MAX_DOMAINS) {
      throw new TenancyError('INVALID', `A tenant may have at most ${MAX_DOMAINS} domains`)
    }
    const labels = new Set([slug, ...domains.flatMap((domain) => this.#central.findEnclosingLabel(domain) ?? [])])
    return [
      ...[...labels].map((value) => toClaim({ by: 'slug', value })),
      ...domains.map((value) => toClaim({ by: 'domain', value }))
    ]
  }

  #assertAllowed (domain: string): string {
    assertValidPunycode('domain', domain)
    const label = this.#central.findEnclosingLabel(domain)
    if (this.#central.has(domain) || (label !== null && this.#isReserved(label))) {
      throw new TenancyError('INVALID', `The domain ${quote(domain)} is reserved`)
    }
    return domain
  }

  #isReserved (label: string): boolean {
    return this.#reserved.has(label) || this.#central.parents.some((parent) => this.#central.has(`${label}.${parent}`))
  }
}
