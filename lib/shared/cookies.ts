// `cookie` is the parser that @fastify/cookie uses. That plugin's own `parse` works only once an app has registered it.
import { parseCookie } from 'cookie'

/** RFC 6265 lets a value stand in double quotes, which the parser keeps. */
function decode (text: string): string {
  const value = text.replace(/^"(.*)"$/, '$1')
  try {
    return decodeURIComponent(value)
  } catch {
    return value
  }
}

/** Reads a cookie from the header itself, because a tenant is identified before any cookie plugin's hook runs. */
export function readCookie (header: string | undefined, name: string): string | undefined {
  return header === undefined ? undefined : parseCookie(header, { decode })[name]
}
