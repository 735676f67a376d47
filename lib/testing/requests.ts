// Turns the request that a test gives into the options of `app.inject()`.
import type { InjectOptions } from 'fastify'
import { isObject, option } from '../shared/checks.js'
import type { Tenant } from '../shared/tenant.js'
import type { TenantAddresses } from './tenant-addresses.js'
import type { TestKitOptions, TestRequest } from './types.js'

export type NormalizedRequest = Exclude<TestRequest, string> & { readonly method: NonNullable<InjectOptions['method']> }

export function normalizeRequest (request: TestRequest): NormalizedRequest {
  const given = isObject(request) ? request : { url: request }
  if (typeof given.url !== 'string' || !/^\/(?!\/)/.test(given.url)) {
    throw option.error('The url of a request', 'a path such as "/projects"', given.url)
  }
  return { ...given, method: (given.method ?? 'GET').toUpperCase() as NormalizedRequest['method'] }
}

/**
 * Addresses a request to a tenant, or with `null` to the central site. Where they conflict, the request's own headers,
 * cookies and query override the credentials, which override the tenant's address.
 */
export async function buildInjectOptions (
  addresses: TenantAddresses,
  { credentials }: TestKitOptions,
  tenant: Tenant | null,
  request: NormalizedRequest
): Promise<InjectOptions> {
  const address =
    tenant === null
      ? addresses.buildCentral(request.url)
      : await addresses.build(tenant, request.method, request.url, credentials !== undefined)
  const login = await credentials?.(tenant) ?? {}
  option.keys('The result of credentials()', login, ['headers', 'cookies', 'query'])
  const layers = [address, login, request]
  const headers = Object.fromEntries(
    layers.flatMap((layer) => Object.entries(layer.headers ?? {})).map(([name, value]) => [name.toLowerCase(), value])
  )
  const cookies = { ...address.cookies, ...login.cookies, ...request.cookies }
  const ownKeys = new URL(request.url, 'http://localhost').searchParams
  const added = Object.entries({ ...address.query, ...login.query }).filter(([key]) => !ownKeys.has(key))
  return { ...request, url: address.url, headers, cookies, query: { ...Object.fromEntries(added), ...request.query } }
}
