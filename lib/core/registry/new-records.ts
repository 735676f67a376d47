import { randomUUID } from 'node:crypto'
import type { Awaitable } from '../../shared/awaitable.js'
import { input } from '../../shared/checks.js'
import { parseData } from '../../shared/json.js'
import type { TenantId, TenantKey } from '../../shared/tenant.js'
import type { Addresses } from './addresses.js'
import { taken, toClaim } from './claims.js'
import { normalizeModelName } from './families/models.js'
import { Parents, withParent } from './families/parents.js'
import { defaultSlug, parseId, parseSharing, parseType } from './fields.js'
import { TENANT_FIELDS } from './provisioners.js'
import type { LifecycleParts } from './provisioning.js'
import { withBookkeeping } from './record.js'
import type { CreateTenantInput } from './registry-types.js'
import type { TenantRecord } from './store.js'

export function checkSharing ({ families, sharing }: LifecycleParts, value: unknown): string {
  const name = parseSharing(value)
  return families.isStrict ? input.oneOf('The sharing model', normalizeModelName(name), sharing.names) : name
}

/** Turns the input for a new tenant into its record. It writes nothing. */
export class NewRecords {
  readonly #parts: LifecycleParts
  readonly #addresses: Addresses
  readonly #generateId: () => Awaitable<TenantId>

  constructor (parts: LifecycleParts, addresses: Addresses, generateId: () => Awaitable<TenantId>) {
    this.#parts = parts
    this.#addresses = addresses
    this.#generateId = generateId
  }

  checkKeys (given: CreateTenantInput): void {
    input.keys('The tenant', given, [...TENANT_FIELDS, ...this.#parts.provisioners.listInputKeys()])
  }

  async build (given: CreateTenantInput): Promise<TenantRecord> {
    const addresses = this.#addresses
    const generateId = this.#generateId
    this.checkKeys(given)
    const fields = {
      domains: addresses.checkDomains(given.domains ?? []),
      type: parseType(given.type ?? null),
      sharing: checkSharing(this.#parts, given.sharing ?? 'closed'),
      data: parseData(given.data ?? {})
    }
    const options = this.#parts.provisioners.parseOptions(given)
    const id = given.id === undefined ? parseId(await generateId(), 'The result of generateId') : parseId(given.id)
    const slug = await addresses.checkSlug(given.slug === undefined ? defaultSlug(id) : given.slug, id)
    const parent = given.parentId == null ? null : await new Parents(this.#parts).check(given.parentId)
    const now = new Date().toISOString()
    return withParent(withBookkeeping({
      ...fields,
      id,
      slug,
      parentId: null,
      status: 'provisioning',
      claims: addresses.listClaims(slug, fields.domains),
      createdAt: now,
      updatedAt: now,
      bookkeeping: null
    }, { incarnation: randomUUID(), options }), parent)
  }

  /** Refuses names that are taken now, ahead of slow work. Only the insert decides between concurrent claims. */
  async assertNamesFree ({ id, slug, domains }: TenantRecord): Promise<void> {
    const keys: TenantKey[] = [
      { by: 'id', value: id },
      { by: 'slug', value: slug },
      ...domains.map((value) => ({ by: 'domain' as const, value }))
    ]
    for (const key of keys) {
      if (await this.#parts.store.find(key) !== null) throw taken(toClaim(key))
    }
  }
}
