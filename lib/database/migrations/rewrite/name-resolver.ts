import type { Dialect, Timing } from './dialect.js'
import type { CreatedObject, Routine } from './inventory.js'

/** What a dialect knows about one name. */
export interface NameFacts {
  /** Whether it is the name of a table that all tenants share. */
  readonly isShared: boolean
  /** The object's schema, if the name is among the dialect's `keptNames`. */
  readonly keptIn: string | undefined
  /** Whether `public` has an object of that name although no folder creates one. */
  readonly isCreatedManually: boolean
  /** The object of that name that the script's own folder creates. */
  readonly own: CreatedObject | undefined
  /** The object of that name that the central or the shared folder creates. */
  readonly common: CreatedObject | undefined
  readonly routine: Routine | undefined
}

function collectFacts (dialect: Dialect, name: string): NameFacts {
  const own = dialect.own.find(name)
  const common = dialect.common.find(name)
  return {
    isShared: dialect.sharedTables.has(name),
    keptIn: dialect.keptNames.get(name),
    isCreatedManually: dialect.publicNames.has(name) && own === undefined && common === undefined,
    own,
    common,
    routine: dialect.own.routines.get(name) ?? dialect.common.routines.get(name)
  }
}

/**
 * Decides whether a name in a script means the tenant's object or one outside the tenant's schema. It remembers every
 * name that it was asked about, so that it can tell whether the compiled script is still valid for another dialect.
 */
export class NameResolver {
  readonly #dialect: Dialect
  readonly #factsByName = new Map<string, NameFacts>()

  constructor (dialect: Dialect) {
    this.#dialect = dialect
  }

  getFacts (name: string): NameFacts {
    const facts = this.#factsByName.get(name) ?? collectFacts(this.#dialect, name)
    this.#factsByName.set(name, facts)
    return facts
  }

  /** Whether `dialect` gives the same facts for every name that has been looked up. */
  isValidFor (dialect: Dialect): boolean {
    return [...this.#factsByName].every(([name, facts]) =>
      JSON.stringify(collectFacts(dialect, name)) === JSON.stringify(facts))
  }

  /** The schema that `public.name` means, or `undefined` for the tenant's. */
  resolveSchema (name: string, timing: Timing): string | undefined {
    const { isShared, keptIn, isCreatedManually, own, common } = this.getFacts(name)
    if (isShared) return 'public'
    if (own === undefined && keptIn !== undefined) return keptIn
    const isOnlyCommon = own === undefined && common !== undefined
    // A migration may use a central type or function, but not a central table.
    if (timing === 'now') return isOnlyCommon && !common.isTable ? 'public' : undefined
    // A function may use a central table, and also an object that no folder creates.
    return isOnlyCommon || isCreatedManually || this.isAmbiguous(name) ? 'public' : undefined
  }

  /**
   * Whether nothing shows whose object the name will mean. Dynamic SQL may create it for each tenant, or someone may
   * yet create it in `public`.
   */
  isUnknown (name: string): boolean {
    return this.getFacts(name).own === undefined && this.resolveSchema(name, 'later') === undefined
  }

  /**
   * Whether a central table and a tenant's object share the name, and the tenants' folder never creates its own as
   * `public.name`, which would show that it means its own by that.
   */
  isAmbiguous (name: string): boolean {
    const { own, common } = this.getFacts(name)
    return own?.isQualified === false && common?.isTable === true
  }

  /** Whether the name is known to mean an object outside the tenant's schema. */
  isOutside (name: string, timing: Timing): boolean {
    const { isShared, keptIn, common } = this.getFacts(name)
    const existsOutside = isShared || keptIn !== undefined || common !== undefined
    return existsOutside && this.resolveSchema(name, timing) !== undefined
  }
}
