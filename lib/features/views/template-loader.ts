import path from 'node:path'
import { LRUCache } from 'lru-cache'
import { isFile, isWithin, readClean, realPathOf } from './disk.js'
import { missing, outside } from './template-names.js'

/** Names and raw pages can come from requests, so what a chain remembers has a bound too. */
const MAX_ENTRIES = 2000

export interface Roots {
  readonly root: string
  readonly tenantRoot: string
}

/** Some sites' folders and then the default one, seen as a single folder, with all that was compiled from them. */
export class Chain {
  readonly #roots: Roots
  readonly #sites: readonly string[]
  // Bounded by size, since `max` would allocate every slot at once.
  readonly #kept = new LRUCache<string, NonNullable<unknown>>({ maxSize: MAX_ENTRIES, sizeCalculation: () => 1 })

  constructor (roots: Roots, sites: readonly string[]) {
    this.#roots = roots
    this.#sites = sites
  }

  has (name: string): boolean {
    return this.#find(name) !== undefined
  }

  bytes (name: string): Buffer {
    const file = this.#find(name)
    const bytes = file === undefined ? undefined : readClean(file)
    if (bytes === undefined) throw missing(name)
    return bytes
  }

  text (name: string): string {
    return this.bytes(name).toString()
  }

  /** Makes a value once for this chain. One `kind` always holds one type. */
  keep<T extends NonNullable<unknown>> (kind: string, key: string, make: () => T): T {
    const slot = `${kind}:${key}`
    let value = this.#kept.get(slot) as T | undefined
    if (value === undefined) this.#kept.set(slot, value = make())
    return value
  }

  #find (name: string): string | undefined {
    const { root, tenantRoot } = this.#roots
    const fallback = path.join(root, name)
    const holdsSites = isWithin(root, tenantRoot)
    if (!isWithin(root, fallback) || (holdsSites && isWithin(tenantRoot.toLowerCase(), fallback.toLowerCase()))) {
      throw outside(name)
    }

    const own = this.#sites.map((site) => path.join(tenantRoot, site, name)).find(isFile)
    if (own !== undefined || !isFile(fallback)) return own
    // A link, or a file system's other spellings of a name, can lead to the sites' folders as well.
    const sites = realPathOf(tenantRoot)
    if (!isWithin(sites, realPathOf(root)) && isWithin(sites, realPathOf(fallback))) throw outside(name)
    return fallback
  }
}
