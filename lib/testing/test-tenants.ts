import { randomBytes } from 'node:crypto'
import type { Kernel } from '../core/kernel.js'
import { getIncarnation, readBookkeeping, toTenant } from '../core/registry/record.js'
import type { CreateTenantInput } from '../core/registry/registry-types.js'
import { hasCode } from '../shared/errors.js'
import type { Tenant } from '../shared/tenant.js'

/** The tenants that one kit has made. */
export class Throwaways {
  readonly #kernel: Kernel
  readonly #made = new Set<Tenant>()
  readonly #pending = new Set<Promise<unknown>>()

  constructor (kernel: Kernel) {
    this.#kernel = kernel
  }

  create (input: CreateTenantInput = {}): Promise<Tenant> {
    const { events, registry, routes } = this.#kernel
    const name = `test-${randomBytes(6).toString('hex')}`
    const needsDomain = [routes, ...routes.declared.map(({ routeConfig }) => routeConfig)].some(
      ({ hosts }) => hosts === 'domain'
    )
    // A failed creation whose undo fails too leaves a half-made tenant, and only this event says which.
    const failed = new Map<unknown, Tenant>()
    const stopListening = events.on('provisionFailed', ({ error, tenant }) => failed.set(error, tenant))
    const creation = registry
      .create({
        ...input,
        slug: input.slug ?? name,
        domains: input.domains ?? (needsDomain ? [`${name}.example`] : [])
      })
      .then(
        (tenant) => {
          this.#made.add(tenant)
          return tenant
        },
        (error: unknown) => {
          const halfMade = failed.get(error)
          if (halfMade !== undefined) this.#made.add(halfMade)
          throw error
        }
      )
      .finally(() => {
        stopListening()
        this.#pending.delete(creation)
      })
    this.#pending.add(creation)
    return creation
  }

  /** One that cannot be purged does not spare the others, and is tried again by the next call. */
  async purge (): Promise<void> {
    await Promise.allSettled(this.#pending)
    // A parent may be refused until its children are gone, so this goes on for as long as it gains anything.
    for (let before = Infinity, failures: unknown[] = []; this.#made.size > 0;) {
      if (this.#made.size === before) throw failures[0]
      before = this.#made.size
      failures = []
      for (const tenant of [...this.#made].reverse()) {
        await this.#purge(tenant).catch((error: unknown) => failures.push(error))
      }
    }
  }

  async #purge (tenant: Tenant): Promise<void> {
    const { registry, writer } = this.#kernel
    // An edit that changes nothing, since a lookup would miss the tombstone that holds a purged tenant's id.
    const current = await writer.note(tenant.id, (record) => record).catch((error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND')) throw error
    })
    // The test may have purged it, and given its id to a tenant that is to stay.
    if (current !== undefined && readBookkeeping(current).incarnation === getIncarnation(tenant)) {
      if (toTenant(current).status !== 'deleted') await registry.delete(tenant.id)
      await registry.purge(tenant.id, { releaseId: true })
    }
    this.#made.delete(tenant)
  }
}
