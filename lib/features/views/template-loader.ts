import path from 'node:path'
import { LRUCache } from 'lru-cache'
import { isFile, isWithin, readNormalized, toRealPath } from './disk.js'
import { missingTemplateError, outsideFoldersError } from './template-names.js'

/** Template names and raw templates can come from requests, so each loader's cache is bounded. */
const MAX_ENTRIES = 2000

/** The default template folder, and the folder that holds one folder per site. */
export interface TemplateRoots {
  readonly root: string
  readonly tenantRoot: string
}

/**
 * Finds templates in a chain of folders: some sites' folders in order, and then the default one. It also caches
 * everything that was compiled from them.
 */
export class TemplateLoader {
  readonly #roots: TemplateRoots
  readonly #sites: readonly string[]
  // Bounded with `maxSize`, because `max` would allocate every slot up front.
  readonly #cache = new LRUCache<string, NonNullable<unknown>>({ maxSize: MAX_ENTRIES, sizeCalculation: () => 1 })

  constructor (roots: TemplateRoots, sites: readonly string[]) {
    this.#roots = roots
    this.#sites = sites
  }

  has (name: string): boolean {
    return this.#find(name) !== undefined
  }

  readBytes (name: string): Buffer {
    const file = this.#find(name)
    const bytes = file === undefined ? undefined : readNormalized(file)
    if (bytes === undefined) throw missingTemplateError(name)
    return bytes
  }

  readText (name: string): string {
    return this.readBytes(name).toString()
  }

  /** Returns a cached value, or creates and caches it. All values of one `kind` must have the same type. */
  getOrCreate<T extends NonNullable<unknown>> (kind: string, key: string, create: () => T): T {
    const slot = `${kind}:${key}`
    let value = this.#cache.get(slot) as T | undefined
    if (value === undefined) this.#cache.set(slot, value = create())
    return value
  }

  /** Returns the template's path. Throws if the name would reach into a site's folder by way of the default folder. */
  #find (name: string): string | undefined {
    const { root, tenantRoot } = this.#roots
    const fallback = path.join(root, name)
    const holdsSites = isWithin(root, tenantRoot)
    if (!isWithin(root, fallback) || (holdsSites && isWithin(tenantRoot.toLowerCase(), fallback.toLowerCase()))) {
      throw outsideFoldersError(name)
    }

    const own = this.#sites.map((site) => path.join(tenantRoot, site, name)).find(isFile)
    if (own !== undefined || !isFile(fallback)) return own
    // Check real paths too: a symlink, or another spelling that the file system accepts, can lead into a site's folder.
    const sites = toRealPath(tenantRoot)
    if (!isWithin(sites, toRealPath(root)) && isWithin(sites, toRealPath(fallback))) throw outsideFoldersError(name)
    return fallback
  }
}
