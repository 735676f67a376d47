// Users' migrations hold these names, so they never change.
import { option } from '../checks.js'

/** The setting that lists, as a Postgres array, the tenants whose rows a table with sharing shows. */
export const READABLE_IDS = 'tenancy.readable_ids'

/** The name of the policy that reads that setting. */
export const SHARING_POLICY = 'tenancy_sharing'

/**
 * When a table's required context is not set, its policy reads a setting that does not exist, to raise an error. This
 * text starts that setting's name.
 */
export const NO_CONTEXT_MARK = 'tenancy needs the context '

/** The setting that holds a context's id. Postgres ignores letter case in it. */
export const contextSetting = (name: string): string => `tenancy.context_${name.toLowerCase()}`

export const contextPolicy = (name: string): string => `tenancy_context_${name.toLowerCase()}`

export const isContextName = (name: string): boolean => /^[A-Za-z]\w{0,39}$/.test(name) && name !== 'then'

export function parseContextName (subject: string, name: unknown): string {
  if (typeof name === 'string' && isContextName(name)) return name
  throw option.error(subject, 'a word of up to 40 letters, digits and underscores, such as "project"', name)
}
