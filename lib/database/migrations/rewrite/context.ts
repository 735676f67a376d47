// Where in a script a command stands, and how that changes what `public.name` means in it.
import type { Token } from '../../sql/tokens.js'
import type { Dialect, Timing } from './dialect.js'
import type { Inventory } from './inventory.js'
import type { NameResolver } from './name-resolver.js'
import { USE_SEARCH_PATH, type ResolveSchema } from './redirects.js'

/** What the rewriter knows about the code around a command. It changes on the way into a body or a string. */
export interface CodeContext {
  readonly timing: Timing
  /** Whether the code is dynamic SQL: a string that is executed, or a piece of one. */
  readonly isDynamic: boolean
  /** Whether the code belongs to an object that all tenants share, and so must not name one tenant's schema. */
  readonly isCommon: boolean
  /** Whether the code runs with the tenant's usual search path. A routine that sets its own path may not. */
  readonly hasTenantPath: boolean
  /** The offset in the script of the text that the tokens' own offsets count from. */
  readonly origin: number
}

export const TOP_LEVEL: CodeContext = {
  timing: 'now',
  isDynamic: false,
  isCommon: false,
  hasTenantPath: true,
  origin: 0
}

/** Whether the migration runs the code as it is written: it is neither dynamic SQL nor a routine's body. */
export function runsAsWritten ({ timing, isDynamic }: CodeContext): boolean {
  return timing === 'now' && !isDynamic
}

/** Whether the code is in a function that all tenants share, and so must serve whichever tenant calls it. */
export function followsCaller ({ isCommon, timing, hasTenantPath }: CodeContext): boolean {
  return isCommon && timing === 'later' && hasTenantPath
}

/** The offset in the script at which a string's content starts. */
export function findContentOffset (token: Token, { origin }: CodeContext): number {
  const endOfOpeningQuote = token.kind === 'dollar' ? token.text.indexOf('$', 1) : token.text.indexOf("'")
  return origin + token.start + endOfOpeningQuote + 1
}

/** Adds to `NameResolver` what depends on the context: when to leave a name to the search path. */
export class QualifierResolver {
  readonly #dialect: Dialect
  readonly #names: NameResolver
  readonly #scriptInventory: Inventory

  constructor (dialect: Dialect, names: NameResolver, scriptInventory: Inventory) {
    this.#dialect = dialect
    this.#names = names
    this.#scriptInventory = scriptInventory
  }

  /** `isQuery` says that the code only reads or writes rows, so it cannot alter an object that the path leads to. */
  resolve (name: string | undefined, context: CodeContext, isQuery: boolean): ReturnType<ResolveSchema> {
    const schema = name === undefined ? undefined : this.#names.resolveSchema(name, context.timing)
    if (schema !== undefined) return schema
    if (followsCaller(context)) return USE_SEARCH_PATH
    const isPublicOnPath = context.hasTenantPath && this.#dialect.sharedSchemas.includes('public')
    const suitsSearchPath = name === undefined ? isQuery : this.#mayBeInEitherSchema(name, context.timing)
    return isPublicOnPath && suitsSearchPath ? USE_SEARCH_PATH : undefined
  }

  #mayBeInEitherSchema (name: string, timing: Timing): boolean {
    // The folder has its own object of an extension's name, but it may create that only in a later migration.
    if (this.#names.getFacts(name).keptIn !== undefined && this.#scriptInventory.find(name) === undefined) return true
    return timing === 'later' && this.#names.isUnknown(name)
  }
}
