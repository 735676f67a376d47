import type { Redis } from 'ioredis'
import { assertLive, getTenantHandle, type Scope, type TenantHandle } from '../../core/plugin-api/index.js'
import { buildKeyPrefix } from '../../shared/names.js'
import type { RedisLink } from '../../shared/redis/link.js'
import { scanKeys, unlinkAll } from '../../shared/redis/scan.js'

/** One of the app's clients, and each tenant's key space on it. A `null` scope is the central site. */
export class Connection {
  readonly allowScripts: boolean
  readonly #link: RedisLink
  readonly #namespace: string
  readonly #central: string
  readonly #prefixes = new WeakMap<TenantHandle, string>()
  /** For each tenant that has sent a command while being created: whether it had no keys before that command. */
  readonly #beganEmpty = new WeakMap<TenantHandle, Promise<boolean>>()

  constructor (link: RedisLink, namespace: string, allowScripts: boolean) {
    this.allowScripts = allowScripts
    this.#link = link
    this.#namespace = namespace
    this.#central = buildKeyPrefix(namespace, 'redis', null)
  }

  getPrefix (scope: Scope | null): string {
    if (scope === null) return this.#central
    assertLive(scope)
    const handle = getTenantHandle(scope)
    let prefix = this.#prefixes.get(handle)
    if (prefix === undefined) {
      this.#prefixes.set(handle, prefix = buildKeyPrefix(this.#namespace, 'redis', handle.tenant.id))
    }
    return prefix
  }

  send<T> (scope: Scope | null, work: (client: Redis) => Promise<T>): Promise<T> {
    if (scope === null) return this.#link.call(work)
    const sendIfLive = (client: Redis): Promise<T> => {
      assertLive(scope)
      return work(client)
    }
    if (scope.tenant.status !== 'provisioning') return this.#link.call(sendIfLive)
    return this.#checkEmptyOnce(scope).then(() => this.#link.call(sendIfLive))
  }

  async removeKeys (scope: Scope): Promise<void> {
    await unlinkAll(this.#link, this.getPrefix(scope))
  }

  /**
   * Removes the keys of a failed creation, unless the tenant had keys before it. `handle` is the one that the creation
   * used.
   */
  async undo (scope: Scope, handle: TenantHandle): Promise<void> {
    if (await this.#beganEmpty.get(handle)?.catch(() => false) === true) await this.removeKeys(scope)
  }

  // The check scans the whole database, so it runs only for a creation that uses Redis, before its first command.
  #checkEmptyOnce (scope: Scope): Promise<boolean> {
    assertLive(scope)
    const handle = getTenantHandle(scope)
    let check = this.#beganEmpty.get(handle)
    if (check === undefined) {
      check = scanKeys(this.#link, this.getPrefix(scope)).next().then(({ done }) => done === true)
      check.catch(() => this.#beganEmpty.delete(handle))
      this.#beganEmpty.set(handle, check)
    }
    return check
  }
}
