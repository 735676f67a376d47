import path from 'node:path'
import { LRUCache } from 'lru-cache'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { Chain, type Roots } from './template-loader.js'
import { entriesOf, isFolder } from './disk.js'

/** Hands out chains. They are keyed by the folders that exist, so all tenants with none share one. */
export class Chains {
  readonly #roots: Roots
  /** Absent outside production, where each render starts afresh. */
  readonly #kept: LRUCache<string, Chain> | undefined
  #listing: Map<string, string[]> | undefined

  constructor (roots: Roots, production: boolean, max: number) {
    this.#roots = roots
    this.#kept = production ? new LRUCache({ maxSize: max, sizeCalculation: () => 1 }) : undefined
  }

  of (sites: readonly string[]): Chain {
    const folders = sites.length === 0 ? [] : this.#foldersOf(sites)
    const key = folders.join('/')
    let chain = this.#kept?.get(key)
    if (chain === undefined) {
      chain = new Chain(this.#roots, folders)
      this.#kept?.set(key, chain)
    }
    return chain
  }

  clear (): void {
    this.#kept?.clear()
    this.#listing = undefined
  }

  #foldersOf (sites: readonly string[]): string[] {
    const listing = this.#listing ?? this.#list()
    if (this.#kept !== undefined) this.#listing = listing
    return sites.flatMap((site) => {
      const folders = listing.get(site) ?? []
      if (folders.length > 1) {
        throw new TenancyError(
          'BAD_OPTION',
          `The site ${quote(site)} has folders whose names differ only in letter case. Keep one`
        )
      }
      return folders
    })
  }

  #list (): Map<string, string[]> {
    const { tenantRoot } = this.#roots
    const listing = new Map<string, string[]>()
    for (const entry of entriesOf(tenantRoot)) {
      const site = entry.toLowerCase()
      if (isFolder(path.join(tenantRoot, entry))) listing.set(site, [...listing.get(site) ?? [], entry])
    }
    return listing
  }
}
