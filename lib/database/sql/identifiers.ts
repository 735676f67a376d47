import type { Checks } from '../../shared/checks.js'
import { identifier } from '../../shared/postgres/quote.js'

export const MAX_NAME_BYTES = 63

/** Postgres would truncate a longer name without an error, so two different names could become the same. */
export function checkName (checks: Checks, name: string, value: unknown): string {
  const text = checks.text(name, value, MAX_NAME_BYTES)
  if (Buffer.byteLength(text) > MAX_NAME_BYTES || /[\p{Cc}$]/u.test(text)) {
    throw checks.error(name, `a name of up to ${MAX_NAME_BYTES} bytes, with no control character or dollar sign`, value)
  }
  return text
}

/** Removes the double quotes that a person may have typed around a name. */
export const unquoteName = (typed: string): string => /^"(.+)"$/s.exec(typed)?.[1]?.replaceAll('""', '"') ?? typed

export function toQualifiedName ({ schema, name }: { readonly schema: string, readonly name: string }): string {
  return `${identifier(schema)}.${identifier(name)}`
}

/** Postgres's own schemas, and those of this package in any namespace. */
export function isSystemSchema (name: string): boolean {
  return /^(?:pg_|information_schema$|tenancy(?:_|$))/i.test(name)
}
