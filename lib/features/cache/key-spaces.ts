import { assertLive, getTenantHandle, type Scope, type TenantHandle } from '../../core/plugin-api/index.js'
import { buildKeyPrefix } from '../../shared/names.js'

/** Names the part of the cache that belongs to a tenant. A `null` scope stands for the central site. */
export class KeySpaces {
  readonly #namespace: string
  readonly #spaces = new WeakMap<TenantHandle, string>()

  constructor (namespace: string) {
    this.#namespace = namespace
  }

  /** The start of every key of every tenant that has had this id. */
  getPrefix (scope: Scope | null): string {
    return buildKeyPrefix(this.#namespace, 'cache', scope?.tenant.id ?? null)
  }

  /**
   * The start of this tenant's keys. A purge cannot clear the memory of other processes, so the name includes the
   * incarnation: a new tenant that takes a released id gets a space of its own.
   */
  getSpace (scope: Scope | null): string {
    if (scope === null) return `${this.getPrefix(null)}:`
    assertLive(scope)
    const handle = getTenantHandle(scope)
    let space = this.#spaces.get(handle)
    if (space === undefined) this.#spaces.set(handle, space = `${this.getPrefix(scope)}${handle.incarnation ?? ''}:`)
    return space
  }
}
