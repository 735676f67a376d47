import { performance } from 'node:perf_hooks'
import { LRUCache } from 'lru-cache'
import type { Kernel } from '../../core/kernel.js'
import type { ScopeState } from '../../core/scope/state.js'
import { TenancyError } from '../../shared/errors.js'
import { COMMON_ID } from '../../shared/names.js'
import { quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Site } from '../placement/placements.js'

/** Whose rows the tables with sharing show. With neither field, they show the tenant's own. */
export interface Reading {
  /** As a Postgres array. */
  readonly ids?: string
  /** Why there is no answer. It fails the statements that use such a table, and no others. */
  readonly veto?: Error
}

interface Survey {
  readonly ids: string
  /** One tenant for each place where any has its rows. */
  readonly places: ReadonlyMap<string | null, string>
}

const MAX_PLACES = 100_000
/** A tenant with no placement has no rows, and may be given one without any news. */
const NOWHERE = ''
const NOWHERE_MS = 1000

/** `null` for a schema or database of the tenant's own. */
export const placeOf = ({ isolation, server, schema }: Site): string | null =>
  isolation === 'row' ? `${server} ${schema}` : null
const elementOf = (id: string): string => `"${id.replace(/["\\]/g, '\\$&')}"`

/**
 * Turns a sharing model's ids into the setting that the policy reads, once it is sure that all their rows are in reach.
 */
export class ReadableTenants {
  readonly #kernel: Kernel
  readonly #cluster: Cluster
  readonly #places = new LRUCache<string, { place: string | null }>({ maxSize: MAX_PLACES, sizeCalculation: () => 1 })
  readonly #surveys = new WeakMap<readonly string[], { survey: Promise<Survey>, expiresAt: number }>()

  constructor (kernel: Kernel, cluster: Cluster) {
    this.#kernel = kernel
    this.#cluster = cluster
    // A placement never changes, but its id can go to another tenant.
    kernel.members.listeners.push((id) =>
      id === undefined ? this.#places.size > 0 && this.#places.clear() : this.#places.delete(id)
    )
  }

  /** Never rejects. `undefined` for a tenant that plainly reads only its own rows. */
  of (state: ScopeState, site: Site): Promise<Reading> | undefined {
    return this.#kernel.sharing
      .findReadableIds(state)
      ?.then(async (ids) => await this.#read(state.requireTenant().tenant.id, site, ids))
      .catch((error: unknown) => ({
        veto:
          error instanceof Error
            ? error
            : new Error('A sharing model threw a value that is no error', { cause: error })
      }))
  }

  async #read (ownId: string, site: Site, ids: readonly string[]): Promise<Reading> {
    if (ids.every((id) => id === ownId)) return {}
    const here = placeOf(site)
    if (here === null) throw split(`This tenant has a ${site.isolation} of its own`)
    const survey = await this.#surveyOf(ids)
    for (const [place, stray] of survey.places) {
      if (place !== here && place !== NOWHERE) throw split(`The rows of the tenant ${quote(stray)} are elsewhere`)
    }
    return { ids: `{${elementOf(ownId)},${survey.ids}}` }
  }

  /** A family's ids are one array for as long as they are cached, so its members share the work. */
  async #surveyOf (ids: readonly string[]): Promise<Survey> {
    const now = performance.now()
    const known = this.#surveys.get(ids)
    if (known !== undefined && known.expiresAt > now) return await known.survey
    const survey = this.#survey(ids)
    this.#surveys.set(ids, { survey, expiresAt: now + NOWHERE_MS })
    survey.catch(() => this.#surveys.delete(ids))
    return await survey
  }

  async #survey (ids: readonly string[]): Promise<Survey> {
    const tenants = ids.filter((id) => id !== COMMON_ID)
    const known = new Map(tenants.map((id) => [id, this.#places.get(id)]))
    const missing = tenants.filter((id) => known.get(id) === undefined)
    const { epoch } = this.#kernel.members
    const rows = new Map(
      (missing.length === 0 ? [] : await this.#cluster.placements.ready(missing)).map((row) => [row.tenantId, row])
    )
    for (const id of missing) {
      const row = rows.get(id)
      const found = { place: row === undefined ? NOWHERE : placeOf(row) }
      known.set(id, found)
      if (epoch === this.#kernel.members.epoch) this.#places.set(id, found, { ttl: row === undefined ? NOWHERE_MS : 0 })
    }
    const places = new Map<string | null, string>()
    for (const [id, found] of known) if (found !== undefined) places.set(found.place, id)
    return { ids: ids.map(elementOf).join(), places }
  }
}

function split (why: string): TenancyError {
  return new TenancyError(
    'SPLIT_FAMILY',
    `Tenants can share rows only if all have row isolation, on one server and in one schema. ${why}`
  )
}
