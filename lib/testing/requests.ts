import type { InjectOptions } from 'fastify'
import { isObject, option } from '../shared/checks.js'
import type { Tenant } from '../shared/tenant.js'
import type { Addressing } from './tenant-addresses.js'
import type { TestKitOptions, TestRequest } from './types.js'

export type FullRequest = Exclude<TestRequest, string> & { readonly method: NonNullable<InjectOptions['method']> }

export function fullRequest (request: TestRequest): FullRequest {
  const given = isObject(request) ? request : { url: request }
  if (typeof given.url !== 'string' || !/^\/(?!\/)/.test(given.url)) {
    throw option.error('The url of a request', 'a path such as "/projects"', given.url)
  }
  return { ...given, method: (given.method ?? 'GET').toUpperCase() as FullRequest['method'] }
}

/**
 * Turns a test's request into one tenant's. What the test gives goes before its credentials, and those before the
 * tenant's address.
 */
export async function requestAs (
  addressing: Addressing,
  { credentials }: TestKitOptions,
  tenant: Tenant | null,
  request: FullRequest
): Promise<InjectOptions> {
  const address =
    tenant === null
      ? addressing.central(request.url)
      : await addressing.of(tenant, request.method, request.url, credentials !== undefined)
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
