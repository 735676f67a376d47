import type { Inventory, CreatedObject, Routine } from './inventory.js'

/** What decides how a script is rewritten, apart from the schema's name. */
export interface Dialect {
  /**
   * `own`: a tenant's own schema. `rows`: the schema of the shared rows. `database`: a tenant's own database.
   * `central`: central and shared migrations.
   */
  readonly target: 'own' | 'rows' | 'database' | 'central'
  /** Tables that all tenants share: a bare name for one in `public`, and `schema.name` for another. */
  readonly sharedTables: ReadonlySet<string>
  /** The schema of each name that belongs to an extension, or to the type of a shared table's column. */
  readonly keptNames: ReadonlyMap<string, string>
  /** What `public` holds in the database, the tables of the shared rows apart. */
  readonly publicNames: ReadonlySet<string>
  readonly sharedSchemas: readonly string[]
  readonly rowSchema: string
  /** What the script's own folder makes. */
  readonly made: Inventory
  /** What the central and shared folders make. */
  readonly common: Inventory
  /** The script is being tried in a scratch database, so it must leave the rest of the server alone. */
  readonly isTrial?: boolean
}

export interface NameFacts {
  readonly isShared: boolean
  readonly keptIn: string | undefined
  /** No folder makes it, and `public` has something of that name. */
  readonly isCreatedManually: boolean
  readonly made: CreatedObject | undefined
  readonly common: CreatedObject | undefined
  readonly routine: Routine | undefined
}

/** Whether code runs as part of the migration, or when a function is called. */
export type Timing = 'now' | 'later'

/** Whether tenants of this kind share a database, so that `public` has to be turned into their schema. */
export function isRedirected ({ target }: Pick<Dialect, 'target'>): boolean {
  return target === 'own' || target === 'rows'
}

function collectFacts ({ sharedTables, keptNames, publicNames, made, common }: Dialect, name: string): NameFacts {
  return {
    isShared: sharedTables.has(name),
    keptIn: keptNames.get(name),
    isCreatedManually: publicNames.has(name) && made.find(name) === undefined && common.find(name) === undefined,
    made: made.find(name),
    common: common.find(name),
    routine: made.routines.get(name) ?? common.routines.get(name)
  }
}

/**
 * Answers a script's questions about names, and keeps the answers, which show whether its compiled form still holds.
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

  isValidFor (dialect: Dialect): boolean {
    return [...this.#factsByName].every(([name, facts]) => JSON.stringify(collectFacts(dialect, name)) === JSON.stringify(facts))
  }

  /** The schema that `public.name` means, or `undefined` for the tenant's. */
  resolveSchema (name: string, timing: Timing): string | undefined {
    const { isShared, keptIn, isCreatedManually, made, common } = this.getFacts(name)
    if (isShared) return 'public'
    if (made === undefined && keptIn !== undefined) return keptIn
    // A migration may not use a central table. A function may, and it may use one that no folder makes.
    if (timing === 'now') return made === undefined && common?.isTable === false ? 'public' : undefined
    return isCreatedManually || (made === undefined && common !== undefined) || this.isAmbiguous(name) ? 'public' : undefined
  }

  /**
   * Nothing shows whose it will be: dynamic SQL may make it for each tenant, or someone may yet make it in `public`.
   */
  isUnknown (name: string): boolean {
    return this.getFacts(name).made === undefined && this.resolveSchema(name, 'later') === undefined
  }

  /**
   * Both a central and a tenant table have this name, and nothing shows that the folder thinks of its own as being in
   * `public`.
   */
  isAmbiguous (name: string): boolean {
    const { made, common } = this.getFacts(name)
    return made?.isQualified === false && common?.isTable === true
  }

  /** Whether the name is known to be that of something outside the tenant's schema. */
  isOutside (name: string, timing: Timing): boolean {
    const { isShared, keptIn, common } = this.getFacts(name)
    return (isShared || keptIn !== undefined || common !== undefined) && this.resolveSchema(name, timing) !== undefined
  }
}
