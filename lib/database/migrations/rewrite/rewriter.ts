import { identifier } from '../../../shared/postgres/quote.js'
import { quote } from '../../../shared/text.js'
import { quoteLike, stringValueOf } from '../../sql/strings.js'
import { tokenize, type Token } from '../../sql/tokens.js'
import { nameOf, toWord } from '../../sql/words.js'
import { findAdaptation, type Adaptation } from './adaptations.js'
import { CatalogueQueries } from './catalogue-queries.js'
import { findRoutineName, findBody, splitCommands, parseParameters, type Body, type Command } from './commands.js'
import { isRedirected, type Dialect, type NameResolver, type Timing } from './dialect.js'
import { isCompleteCreateExtension, type Inventory } from './inventory.js'
import {
  qualifyBareTargets,
  USE_SEARCH_PATH,
  hidesPublic,
  redirectQualifiers,
  redirectRoutinePath,
  redirectSchemaClauses,
  type ResolveSchema
} from './redirects.js'
import {
  findCommonSchema,
  LEAVES_SEARCH_PATH,
  findPerTenantRefusal,
  findRefusal,
  findMoveRefusal,
  describeCommonDependency
} from './refusals.js'
import { redirectSchemaString, startsInQuotes } from './string-redirects.js'
import { redirectDynamicPath, redirectSearchPath } from './search-path.js'
import { StringRoles, type StringUse } from './string-classifier.js'
import { TargetReader, parseTargets, type Target } from './targets.js'
import { replace, toTemplate, type Edit, type Template } from './template.js'
import { findCommandWarning, findStringWarning, findTriggerWarning } from './warnings.js'

export interface Remark {
  /** Where the command starts in the script. In a quoted body it is near enough to give the line. */
  readonly offset: number
  readonly tokens: readonly Token[]
  readonly text: string
}

export interface Rewritten {
  readonly edits: readonly Edit[]
  readonly targets: readonly Target[]
  readonly adaptation?: Adaptation
  /**
   * It defines a function that names a central table. Postgres's check of the body would count as a use of that table.
   */
  readonly namesCentralTable?: boolean
}

interface Context {
  readonly timing: Timing
  /** The code is a string that is executed, or a piece of one. */
  readonly isDynamic: boolean
  /** It is part of an object that all tenants share, so it must not come to name one tenant's schema. */
  readonly isCommon: boolean
  /** It runs with a search path that has the tenant's schema and then `public`. */
  readonly hasPath: boolean
  /** Where the text that the tokens count from starts in the script. */
  readonly origin: number
}

export interface ScriptFacts {
  readonly isDump: boolean
  readonly isPerTenant: boolean
  /** What this script itself makes. */
  readonly made: Inventory
}

const TOP: Context = { timing: 'now', isDynamic: false, isCommon: false, hasPath: true, origin: 0 }
/** Text that has none of these needs no look at its strings, which spares files of data. */
const WORTH_A_LOOK = /public|pg_|schema|to_reg|search_path/i
const QUERIES = ['select', 'insert', 'update', 'delete', 'merge', 'with']

/** Rewrites the statements of one script, in order, and collects what is wrong with them. */
export class Rewriter {
  readonly objections: Remark[] = []
  readonly warnings: Remark[] = []
  /** What the statement that was last rewritten makes, changes or drops, its DO block included. */
  #targets: Target[] = []
  #namesCentralTable = false
  readonly #reader = new TargetReader()
  readonly #dialect: Dialect
  readonly #names: NameResolver
  readonly #script: ScriptFacts

  constructor (dialect: Dialect, names: NameResolver, script: ScriptFacts) {
    this.#dialect = dialect
    this.#names = names
    this.#script = script
  }

  rewrite (tokens: readonly Token[], sql: string): Rewritten {
    const command = { tokens, isNested: false }
    this.#targets = []
    this.#namesCentralTable = false
    const roles = WORTH_A_LOOK.test(sql) ? this.#rolesIn([command]) : undefined
    const { edits, adaptation } = this.#command(command, TOP, roles)
    return { edits, adaptation, targets: this.#targets, namesCentralTable: this.#namesCentralTable }
  }

  #rolesIn (commands: readonly Command[]): StringRoles {
    return new StringRoles(commands, (routine) => this.#names.getFacts(routine).routine?.parameters)
  }

  #command (command: Command, outer: Context, roles: StringRoles | undefined): Pick<Rewritten, 'edits' | 'adaptation'> {
    const { tokens } = command
    const dialect = this.#dialect
    const isWritten = outer.timing === 'now' && !outer.isDynamic
    const targets = isWritten ? this.#reader.read(command) : parseTargets(command)
    const remark = (text: string): Remark => ({ offset: outer.origin + (tokens[0]?.start ?? 0), tokens, text })
    const adaptation = isWritten
      ? findAdaptation(command, targets, dialect, this.#names, this.#script.isDump)
      : undefined
    if (adaptation === 'skip') return { edits: [], adaptation }
    if (outer.timing === 'now' && outer.isDynamic && isRedirected(dialect) && isCompleteCreateExtension(tokens)) {
      return { edits: [], adaptation: 'skip' }
    }
    if (isWritten) this.#targets.push(...targets)

    const common = isRedirected(dialect) && outer.timing === 'now' ? findCommonSchema(targets, dialect) : undefined
    const context = { ...outer, isCommon: outer.isCommon || (common !== undefined && dialect.target === 'own') }
    const path =
      isRedirected(dialect) && roles !== undefined
        ? redirectSearchPath(tokens, outer.isDynamic ? 'later' : outer.timing, dialect.sharedSchemas)
        : undefined
    const edits = [
      ...(path?.edits ?? []),
      ...this.#redirect(command, targets, context, roles, remark),
      ...this.#body(tokens, context, remark)
    ]
    const isTied =
      common !== undefined && context.isCommon && this.#namesSchema(edits) && targets.at(-1)?.action !== 'rename'
    const reason = this.#objectionTo(command, targets, outer) ?? (isTied ? describeCommonDependency(common) : undefined) ??
      (path?.isRefused === true ? LEAVES_SEARCH_PATH : undefined)
    if (reason !== undefined) this.objections.push(remark(reason))
    else if (outer.timing === 'now') this.#warn(findCommandWarning(command, targets, dialect), remark)
    return { edits, adaptation }
  }

  #warn (text: string | undefined, remark: (text: string) => Remark): void {
    if (text !== undefined) this.warnings.push(remark(text))
  }

  #objectionTo (command: Command, targets: readonly Target[], { timing, isDynamic }: Context): string | undefined {
    if (timing === 'later') return undefined
    if (isDynamic) return isRedirected(this.#dialect) ? findMoveRefusal(targets, this.#dialect) : undefined
    return findRefusal(command, targets, this.#dialect, this.#names) ??
      (this.#script.isPerTenant ? findPerTenantRefusal(command, targets) : undefined)
  }

  #namesSchema (edits: readonly Edit[]): boolean {
    const into = (schema: string): string => edits.map(({ render }) => render({ schema, isForMark: false })).join()
    return into('a') !== into('b')
  }

  #redirect (
    { tokens }: Command,
    targets: readonly Target[],
    context: Context,
    roles: StringRoles | undefined,
    remark: (text: string) => Remark
  ): Edit[] {
    const dialect = this.#dialect
    const names = this.#names
    const { timing, isDynamic, isCommon } = context
    const queries = new CatalogueQueries(roles === undefined || dialect.target === 'central' ? [] : tokens)
    const isOutside = (name: string): boolean => names.isOutside(name, timing)
    if (!isRedirected(dialect)) return queries.edits(undefined, isOutside, isDynamic)

    const isRoutine = findRoutineName(tokens) !== undefined
    const byContext = this.#schemaOf(context, QUERIES.includes(toWord(tokens[0])))
    const schemaOf: ResolveSchema = (name) => {
      if (name === undefined) return byContext(name)
      const { common, made, isShared, keptIn } = names.getFacts(name)
      // The body of a routine in standard SQL is no string, so it is among the command's own tokens.
      const schema = isRoutine && common?.isTable === true && made === undefined ? 'public' : byContext(name)
      if (timing === 'later' && schema === 'public' && !isShared && keptIn === undefined) this.#namesCentralTable = true
      if (timing === 'later' && names.isAmbiguous(name)) {
        this.warnings.push(remark(`A central table and a tenant table are both named ${quote(name)}. ` +
          "In a function, public. means the central one. For the tenant's, remove public."))
      }
      return schema
    }
    const strings = tokens.flatMap((token, at) => {
      const use = roles?.strings.get(token)
      const isKept =
        use !== undefined &&
        ['schema', 'identifier', 'printed'].includes(use.role) &&
        queries.isAboutOthers(at, isOutside)
      return use === undefined || isKept ? [] : this.#string(tokens, at, use, context)
    })
    return [
      ...redirectQualifiers(
        tokens,
        timing === 'now' ? targets : targets.filter(({ name }) => !isCommon && names.isUnknown(name)),
        schemaOf
      ),
      ...redirectSchemaClauses(tokens),
      ...(isDynamic ? redirectDynamicPath(tokens) : redirectRoutinePath(tokens)),
      ...(timing === 'now' && !isDynamic ? qualifyBareTargets(tokens, targets) : []),
      ...strings,
      ...(isCommon ? [] : queries.edits([...dialect.made.schemas], isOutside, isDynamic))
    ]
  }

  /**
   * `isQuery` says that the code only reads or writes rows, so that it does no harm to an object that the path leads
   * to.
   */
  #schemaOf ({ timing, isCommon, hasPath }: Context, isQuery: boolean): ResolveSchema {
    const isPublicOnPath = hasPath && this.#dialect.sharedSchemas.includes('public')
    return (name) => {
      const schema = name === undefined ? undefined : this.#names.resolveSchema(name, timing)
      if (schema !== undefined) return schema
      // A function that all tenants share serves whichever calls it.
      if (isCommon && timing === 'later' && hasPath) return USE_SEARCH_PATH
      if (name === undefined) return isQuery && isPublicOnPath ? USE_SEARCH_PATH : undefined
      // The folder's own object of an extension's name may come only in a later migration.
      const isEither = this.#names.getFacts(name).keptIn !== undefined && this.#script.made.find(name) === undefined
      return (isEither || (timing === 'later' && this.#names.isUnknown(name))) && isPublicOnPath ? USE_SEARCH_PATH : undefined
    }
  }

  #body (tokens: readonly Token[], context: Context, remark: (text: string) => Remark): Edit[] {
    const body = findBody(tokens)
    if (body === undefined) return []
    const commands = splitCommands(body.text)
    const roles = this.#rolesIn(commands)
    if (this.#dialect.target !== 'central') this.#warn(findTriggerWarning(tokens, commands, roles), remark)
    if (isRedirected(this.#dialect) && !body.isRoutine) this.#warn(findStringWarning(commands, roles), remark)
    const timing = body.isRoutine ? 'later' : context.timing
    const inner: Context = {
      ...context,
      timing,
      hasPath: context.hasPath && !hidesPublic(tokens),
      origin: this.#originOf(body, context)
    }
    const template = this.#code(body.text, commands, inner, roles)
    const defaults = !isRedirected(this.#dialect)
      ? []
      : parseParameters(tokens).flatMap((parameter, index) => {
        const role = roles.roleOfParameter(parameter, index)
        const at = parameter.tokens.findIndex((token) => stringValueOf(token) !== undefined)
        return role === undefined || at === -1
          ? []
          : this.#string(parameter.tokens, at, { role, isFormat: false }, inner)
      })
    if (template === undefined) return defaults
    const isMarked = !body.isRoutine && body.token.kind === 'dollar'
    return [...defaults, { ...replace(body.token, body.token, (to) => quoteLike(body.token, template(to))), isMarked }]
  }

  #originOf ({ token }: Pick<Body, 'token'>, { origin }: Context): number {
    return origin + token.start + (token.kind === 'dollar' ? token.text.indexOf('$', 1) : token.text.indexOf("'")) + 1
  }

  /** `undefined` if the text needs no change. */
  #code (text: string, commands: readonly Command[], context: Context, roles: StringRoles): Template | undefined {
    const edits = commands.flatMap((command) => {
      const { edits, adaptation } = this.#command(command, context, roles)
      const [first, last] = [command.tokens[0], command.tokens.at(-1)]
      return adaptation === 'skip' && first !== undefined && last !== undefined
        ? [replace(first, last, () => (context.isDynamic ? 'select' : 'null'))]
        : edits
    })
    return edits.length === 0 ? undefined : toTemplate(text, 0, edits)
  }

  #string (tokens: readonly Token[], at: number, { role, isFormat }: StringUse, context: Context): Edit[] {
    const token = tokens[at]
    const value = stringValueOf(token)
    if (token === undefined || value === undefined) return []
    if (role === 'schema' && value === 'public' && context.isCommon && context.timing === 'later' && context.hasPath) {
      return [replace(token, token, () => ' pg_catalog.current_schema()')]
    }
    const template =
      role === 'sql'
        ? this.#dynamicSql(value, startsInQuotes(tokens, at), {
          ...context,
          isDynamic: true,
          origin: this.#originOf({ token }, context)
        })
        : role === 'name' || role === 'lookup'
          ? this.#objectName(
            value,
            role === 'lookup' && tokens[at - 1]?.text === '(' && tokens[at + 1]?.text === ')',
            context
          )
          : redirectSchemaString(value, role)
    if (template === undefined) return []
    return [
      replace(token, token, (to) =>
        quoteLike(token, template({ ...to, schema: isFormat ? to.schema.replaceAll('%', '%%') : to.schema }))
      )
    ]
  }

  #dynamicSql (value: string, isInQuotes: boolean, context: Context): Template | undefined {
    const text = isInQuotes ? `'${value}` : value
    const commands = splitCommands(text)
    const template = this.#code(text, commands, context, this.#rolesIn(commands))
    return template && ((to) => template(to).slice(Number(isInQuotes)))
  }

  /**
   * `isTested` says that the whole name is being tested for existence, which must not find a namesake further along the
   * path.
   */
  #objectName (value: string, isTested: boolean, context: Context): Template | undefined {
    const { timing, isCommon } = context
    const tokens = [...tokenize(value)].filter(({ kind }) => kind !== 'space')
    const edits = redirectQualifiers(
      tokens,
      [],
      this.#schemaOf({ ...context, hasPath: context.hasPath && (isCommon || !isTested) }, false)
    )
    const [first, second] = tokens
    const name = isTested && !isCommon && second?.text !== '.' ? nameOf(first) : undefined
    const facts = name === undefined ? undefined : this.#names.getFacts(name)
    const isOwn =
      facts !== undefined &&
      !facts.isShared &&
      (facts.made !== undefined || (timing === 'now' && facts.common?.isTable === true))
    if (first !== undefined && isOwn) {
      edits.push(replace(first, first, ({ schema }) => `${identifier(schema)}.${first.text}`))
    }
    return edits.length === 0 ? undefined : toTemplate(value, 0, edits)
  }
}
