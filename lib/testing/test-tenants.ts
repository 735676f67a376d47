import { randomBytes } from 'node:crypto'
import type { Kernel } from '../core/kernel.js'
import { getIncarnation, readBookkeeping, toTenant } from '../core/registry/record.js'
import type { CreateTenantInput } from '../core/registry/registry-types.js'
import { hasCode } from '../shared/errors.js'
import type { Tenant } from '../shared/tenant.js'

/** Creates a test kit's tenants, and remembers them so that it can purge them afterwards. */
export class TestTenants {
  readonly #kernel: Kernel
  readonly #created = new Set<Tenant>()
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
    // If a creation fails and so does its rollback, a partly provisioned tenant remains. Only this event identifies it.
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
          this.#created.add(tenant)
          return tenant
        },
        (error: unknown) => {
          const leftover = failed.get(error)
          if (leftover !== undefined) this.#created.add(leftover)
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

  /** Purges every tenant that it can, and then throws the first failure. The next call retries those that failed. */
  async purge (): Promise<void> {
    await Promise.allSettled(this.#pending)
    // A parent cannot always be purged before its children, so repeat for as long as a pass makes progress.
    for (let before = Infinity, failures: unknown[] = []; this.#created.size > 0;) {
      if (this.#created.size === before) throw failures[0]
      before = this.#created.size
      failures = []
      for (const tenant of [...this.#created].reverse()) {
        await this.#purge(tenant).catch((error: unknown) => failures.push(error))
      }
    }
  }

  async #purge (tenant: Tenant): Promise<void> {
    const { registry, writer } = this.#kernel
    // Read the record through an update that changes nothing, because lookups do not return a purged tenant's
    // tombstone.
    const current = await writer.note(tenant.id, (record) => record).catch((error: unknown) => {
      if (!hasCode(error, 'NOT_FOUND')) throw error
    })
    // Compare incarnations: the test may have purged this tenant, and reused its id for one that must be kept.
    if (current !== undefined && readBookkeeping(current).incarnation === getIncarnation(tenant)) {
      if (toTenant(current).status !== 'deleted') await registry.delete(tenant.id)
      await registry.purge(tenant.id, { releaseId: true })
    }
    this.#created.delete(tenant)
  }
}
