export const MAX_LINE = 60

// The format "uuid" also admits a urn: prefix, which Postgres refuses.
export const idSchema = { type: 'string', pattern: '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' } as const

/** What is wrong with a name or a title, if anything. */
export function lineProblem (field: string, value: string): string | undefined {
  if (value !== '' && value.length <= MAX_LINE && !/\p{Cc}/u.test(value)) return undefined
  return `The ${field} must be one line of 1 to ${MAX_LINE} characters`
}
