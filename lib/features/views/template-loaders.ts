import path from 'node:path'
import { LRUCache } from 'lru-cache'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { isFolder, listEntries } from './disk.js'
import { TemplateLoader, type TemplateRoots } from './template-loader.js'

/** Keeps one loader per chain of folders. Only folders that exist count, so all tenants with none share a loader. */
export class TemplateLoaders {
  readonly #roots: TemplateRoots
  /** `undefined` outside production, where every render reads the files again. */
  readonly #cache: LRUCache<string, TemplateLoader> | undefined
  /** The names of the folders in `tenantRoot`, by their lower-case form. */
  #listing: Map<string, string[]> | undefined

  constructor (roots: TemplateRoots, production: boolean, max: number) {
    this.#roots = roots
    this.#cache = production ? new LRUCache({ maxSize: max, sizeCalculation: () => 1 }) : undefined
  }

  get (sites: readonly string[]): TemplateLoader {
    const folders = sites.length === 0 ? [] : this.#findFolders(sites)
    const key = folders.join('/')
    let loader = this.#cache?.get(key)
    if (loader === undefined) {
      loader = new TemplateLoader(this.#roots, folders)
      this.#cache?.set(key, loader)
    }
    return loader
  }

  clear (): void {
    this.#cache?.clear()
    this.#listing = undefined
  }

  #findFolders (sites: readonly string[]): string[] {
    const listing = this.#listing ?? this.#list()
    if (this.#cache !== undefined) this.#listing = listing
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
    for (const entry of listEntries(tenantRoot)) {
      const site = entry.toLowerCase()
      if (isFolder(path.join(tenantRoot, entry))) listing.set(site, [...listing.get(site) ?? [], entry])
    }
    return listing
  }
}
