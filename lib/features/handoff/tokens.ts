import { createHash, randomBytes } from 'node:crypto'
import { resolveTarget } from '../../core/http/links/target.js'
import type { Page } from '../../core/http/links/types.js'
import type { Kernel } from '../../core/kernel.js'
import { parseId, parseTenantId } from '../../core/registry/fields.js'
import { assertStatusAllows } from '../../core/registry/maintenance.js'
import { getState, type ScopeState } from '../../core/scope/state.js'
import { input, isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { copyJson } from '../../shared/json.js'
import type { Tenant, TenantId } from '../../shared/tenant.js'
import { encodeId } from '../../shared/url-ids.js'
import type { TokenStorage } from './token-storage.js'
import type { Handoff, HandoffInput } from './types.js'

/** What is stored for a token, in format 1. */
interface StoredToken extends Omit<Handoff, 'tenant'> {
  readonly v: 1
  readonly tenantId: string
  readonly incarnation: string | null
  /** The only host that may accept the token. `null` if the app has no configured host. */
  readonly host: string | null
  readonly expiresAt: number
}

const MAX_PATH = 2000
const MAX_STORED_BYTES = 4096
const TOKEN = /^[\w-]{43}$/
/**
 * Matches a path that could lead out of the tenant's pages. Browsers read a backslash as a slash, drop tabs and line
 * ends, and resolve dot segments even when they are percent-encoded.
 */
const UNSAFE_PATH = /^(?!\/)|^\/\/|^[^?#]*(?:\\|\/(?:\.|%2e){1,2}(?:[/?#]|$))|\p{Cc}/iu

const hashToken = (token: string): string => createHash('sha256').update(token).digest('base64url')

/** Issues and redeems single-use login tokens. Only a token's hash is stored. */
export class Tokens {
  readonly #kernel: Kernel
  readonly #storage: TokenStorage
  readonly #path: string
  readonly #ttl: number

  constructor (kernel: Kernel, storage: TokenStorage, path: string, ttl: number) {
    this.#kernel = kernel
    this.#storage = storage
    this.#path = path
    this.#ttl = ttl
  }

  async issue (tenant: Tenant | TenantId, given: HandoffInput): Promise<string> {
    input.keys('The input of handoff()', given, ['userId', 'impersonatorId', 'to', 'via', 'data'])
    const userId = parseId(given.userId, 'userId')
    // An `impersonatorId` that is present but undefined is refused. Otherwise an impersonation would be recorded as the
    // user's own login.
    const impersonatorId = 'impersonatorId' in given ? parseId(given.impersonatorId, 'impersonatorId') : null
    const data = given.data === undefined ? null : copyJson('data', given.data)

    return await this.#kernel.runner.run(tenant, async (scope) => {
      const state = getState(scope)
      const { id, status } = scope.tenant
      const handle = state.requireTenant()
      if (status === 'suspended') assertStatusAllows({ tenant: scope.tenant, handle, maintenance: undefined })
      this.#kernel.families.assertAncestorsAllow(scope.tenant, state.lineage)

      const [, origin = '', to = '/'] = /^(https?:\/\/[^/]+)?(.*)$/s.exec(this.#buildDestination(state, given)) ?? []
      const expiresAt = Date.now() + this.#ttl
      const host = origin === '' ? null : new URL(origin).hostname
      const value = JSON.stringify({
        v: 1,
        tenantId: id,
        incarnation: handle.incarnation ?? null,
        host,
        expiresAt,
        userId,
        impersonatorId,
        to,
        data
      } satisfies StoredToken)
      if (Buffer.byteLength(value) > MAX_STORED_BYTES) {
        throw new TenancyError(
          'INVALID',
          `The input of handoff() is too large. The limit is ${MAX_STORED_BYTES} bytes of JSON in all`
        )
      }
      const token = randomBytes(32).toString('base64url')
      await this.#storage.put(id, { hash: hashToken(token), holder: impersonatorId ?? userId, expiresAt, value })
      return `${origin}${this.#path}?tenant=${encodeId(id)}&token=${token}`
    })
  }

  /** Uses the token up. Resolves to `null` whatever is wrong with it, so that a refusal reveals nothing. */
  async accept (state: ScopeState, token: string | undefined): Promise<Handoff | null> {
    const { tenant, handle, resolution } = state
    if (tenant === null || token === undefined || !TOKEN.test(token)) return null
    const stored: StoredToken | null = JSON.parse(await this.#storage.take(tenant.id, hashToken(token)) ?? 'null')
    const isValid =
      stored?.v === 1 &&
      stored.tenantId === tenant.id &&
      stored.incarnation === (handle?.incarnation ?? null) &&
      (stored.host === null || stored.host === resolution?.host) &&
      stored.expiresAt > Date.now()
    return isValid
      ? { tenant, userId: stored.userId, impersonatorId: stored.impersonatorId, to: stored.to, data: stored.data }
      : null
  }

  /** Builds the URL of the page where the user should end up. Its origin is also the origin of the login link. */
  #buildDestination (state: ScopeState, { to, via }: HandoffInput): string {
    const { links } = this.#kernel
    const target = resolveTarget(state, { tenant: state.tenant })
    const host = via === undefined ? undefined : target.line.find(({ id }) => id === parseTenantId(via))
    if (via !== undefined && host === undefined) throw input.error('via', 'the tenant or one of its ancestors', via)
    return links.pageUrl({ ...target, via: host, leavesCentral: true }, to == null ? links.home : parsePage(to))
  }
}

function parsePage (to: NonNullable<HandoffInput['to']>): Page {
  if (isObject(to)) {
    input.keys('to', to, ['name', 'params'])
    return to
  }
  const path = typeof to === 'string' ? to.trim() : ''
  if (path.length > MAX_PATH || UNSAFE_PATH.test(path)) {
    throw input.error('to', `a local path of up to ${MAX_PATH} characters, such as "/reports"`, to)
  }
  return path
}
