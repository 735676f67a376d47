import { createHash, randomBytes } from 'node:crypto'
import { resolveTarget } from '../../core/http/links/target.js'
import type { Page } from '../../core/http/links/types.js'
import type { Kernel } from '../../core/kernel.js'
import { parseId, parseTenantId } from '../../core/registry/fields.js'
import { assertServed } from '../../core/registry/maintenance.js'
import { getState, type ScopeState } from '../../core/scope/state.js'
import { input, isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { copyJson } from '../../shared/json.js'
import type { Tenant, TenantId } from '../../shared/tenant.js'
import { encodeId } from '../../shared/url-ids.js'
import type { Handoff, HandoffInput } from './types.js'
import type { Vault } from './token-storage.js'

/** What is stored for a token, in format 1. */
interface Grant extends Omit<Handoff, 'tenant'> {
  readonly v: 1
  readonly tenantId: string
  readonly incarnation: string | null
  /** `null` in an app that knows no host of its own. */
  readonly host: string | null
  readonly expiresAt: number
}

const MAX_PATH = 2000
const MAX_GRANT_BYTES = 4096
const TOKEN = /^[\w-]{43}$/
/** Browsers read a backslash as a slash, drop tabs and line ends, and resolve dots even when they are encoded. */
const LEAVES = /^(?!\/)|^\/\/|^[^?#]*(?:\\|\/(?:\.|%2e){1,2}(?:[/?#]|$))|\p{Cc}/iu

const hashOf = (token: string): string => createHash('sha256').update(token).digest('base64url')

/** Makes and accepts tokens. */
export class Tokens {
  readonly #kernel: Kernel
  readonly #vault: Vault
  readonly #path: string
  readonly #ttl: number

  constructor (kernel: Kernel, vault: Vault, path: string, ttl: number) {
    this.#kernel = kernel
    this.#vault = vault
    this.#path = path
    this.#ttl = ttl
  }

  async issue (tenant: Tenant | TenantId, given: HandoffInput): Promise<string> {
    input.keys('The input of handoff()', given, ['userId', 'impersonatorId', 'to', 'via', 'data'])
    const userId = parseId(given.userId, 'userId')
    // Present and empty is an impersonation whose author went missing, and must not pass for the user's own login.
    const impersonatorId = 'impersonatorId' in given ? parseId(given.impersonatorId, 'impersonatorId') : null
    const data = given.data === undefined ? null : copyJson('data', given.data)

    return await this.#kernel.runner.run(tenant, async (scope) => {
      const state = getState(scope)
      const { id, status } = scope.tenant
      const handle = state.requireTenant()
      if (status === 'suspended') assertServed({ tenant: scope.tenant, handle, maintenance: undefined })
      this.#kernel.families.assertOpen(scope.tenant, state.lineage)

      const [, origin = '', to = '/'] = /^(https?:\/\/[^/]+)?(.*)$/s.exec(this.#linkTo(state, given)) ?? []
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
      } satisfies Grant)
      if (Buffer.byteLength(value) > MAX_GRANT_BYTES) {
        throw new TenancyError(
          'INVALID',
          `The input of handoff() is too large. The limit is ${MAX_GRANT_BYTES} bytes of JSON in all`
        )
      }
      const token = randomBytes(32).toString('base64url')
      await this.#vault.put(id, { hash: hashOf(token), holder: impersonatorId ?? userId, expiresAt, value })
      return `${origin}${this.#path}?tenant=${encodeId(id)}&token=${token}`
    })
  }

  /** `null` whatever is wrong with the token, so that a refusal tells nothing. */
  async accept (state: ScopeState, token: string | undefined): Promise<Handoff | null> {
    const { tenant, handle, resolution } = state
    if (tenant === null || token === undefined || !TOKEN.test(token)) return null
    const grant: Grant | null = JSON.parse(await this.#vault.take(tenant.id, hashOf(token)) ?? 'null')
    const isValid =
      grant?.v === 1 &&
      grant.tenantId === tenant.id &&
      grant.incarnation === (handle?.incarnation ?? null) &&
      (grant.host === null || grant.host === resolution?.host) &&
      grant.expiresAt > Date.now()
    return isValid
      ? { tenant, userId: grant.userId, impersonatorId: grant.impersonatorId, to: grant.to, data: grant.data }
      : null
  }

  #linkTo (state: ScopeState, { to, via }: HandoffInput): string {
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
  if (path.length > MAX_PATH || LEAVES.test(path)) {
    throw input.error('to', `a local path of up to ${MAX_PATH} characters, such as "/reports"`, to)
  }
  return path
}
