import { createHmac, timingSafeEqual } from 'node:crypto'
import { assertLive, getTenantHandle, type PluginApi, type Scope, type Tenancy } from '../../core/plugin-api/index.js'
import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { encodeId } from '../../shared/url-ids.js'
import { encodeKey } from './asset-urls.js'
import type { UrlTerms } from './driver.js'

/** The file that a URL is for. A `null` scope is the central site. */
export interface Target {
  readonly scope: Scope | null
  readonly disk: string
  readonly key: string
}

function isSame (given: string, expected: string): boolean {
  const [one, other] = [Buffer.from(given), Buffer.from(expected)]
  return one.length === other.length && timingSafeEqual(one, other)
}

/** Makes and checks the URLs of files whose driver has no signer of its own. */
export class SignedUrls {
  readonly #api: PluginApi
  readonly #tenancy: Tenancy
  readonly #secrets: readonly string[]
  readonly #prefix: string

  /** The first secret signs. `prefix` is the whole path of the route, with the prefix of any plugin around it. */
  constructor (api: PluginApi, tenancy: Tenancy, secrets: readonly string[], prefix: string) {
    this.#api = api
    this.#tenancy = tenancy
    this.#secrets = secrets
    this.#prefix = prefix
  }

  make (target: Target, { expiresIn, disposition }: UrlTerms): string {
    const { scope, disk, key } = target
    const [secret] = this.#secrets
    if (secret === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        `Signed URLs on the disk "${disk}" need the option secret of the storage plugin. ` +
          'Set it to 32 or more random characters'
      )
    }
    const expires = String(Date.now() + expiresIn)
    const signature = this.#sign(secret, target, expires, disposition)
    const query = new URLSearchParams({ expires, ...disposition !== undefined && { disposition }, signature })
    const rest = `${disk}/${encodeKey(key)}?${query.toString()}`
    if (scope === null) return this.#tenancy.central.url(`${this.#prefix}-central/${rest}`)
    return `${this.#api.routes.locate(scope).origin}${this.#prefix}/${encodeId(scope.tenant.id)}/${rest}`
  }

  /** Throws unless the query was signed for exactly this file and has not expired. Returns the signed disposition. */
  check (target: Target, query: unknown): string | undefined {
    const { expires, disposition, signature } = isObject(query) ? query : {} as Record<string, unknown>
    const isWhole =
      typeof expires === 'string' &&
      typeof signature === 'string' &&
      (disposition === undefined || typeof disposition === 'string')
    if (
      !isWhole ||
      !this.#secrets.some((secret) => isSame(signature, this.#sign(secret, target, expires, disposition)))
    ) {
      throw new TenancyError('FORBIDDEN', 'This link is not valid')
    }
    if (Date.now() >= Number(expires)) throw new TenancyError('FORBIDDEN', 'This link has expired')
    return disposition
  }

  // The fixed label keeps these signatures apart from others that use the same secret. The incarnation makes a URL
  // invalid for a later tenant with the same id.
  #sign (secret: string, { scope, disk, key }: Target, expires: string, disposition: string | undefined): string {
    if (scope !== null) assertLive(scope)
    const owner = scope === null ? null : [scope.tenant.id, getTenantHandle(scope).incarnation]
    const message = JSON.stringify([
      'fastify-tenancy/storage/url/1',
      this.#api.namespace,
      owner,
      disk,
      key,
      expires,
      disposition
    ])
    return createHmac('sha256', secret).update(message).digest('base64url')
  }
}
