import { quote } from '../../../shared/text.js'
import { quoteLike, readStringValue } from '../../sql/strings.js'
import type { Token } from '../../sql/tokens.js'
import { toWord } from '../../sql/words.js'
import { findAdaptation, type Adaptation } from './adaptations.js'
import { CatalogueQueries } from './catalogue-queries.js'
import { findBody, findRoutineName, parseParameters, splitCommands, type Command } from './commands.js'
import { findCommonSchema, findMoveRefusal, toDependencyRefusal } from './common-schemas.js'
import {
  findContentOffset,
  followsCaller,
  QualifierResolver,
  runsAsWritten,
  TOP_LEVEL,
  type CodeContext
} from './context.js'
import { isRedirected, type Dialect } from './dialect.js'
import { isCompleteCreateExtension } from './extension-statements.js'
import type { Inventory } from './inventory.js'
import type { NameResolver } from './name-resolver.js'
import { qualifyBareTargets, redirectQualifiers, redirectSchemaClauses, type ResolveSchema } from './redirects.js'
import { findPerTenantRefusal, findRefusal, LEAVES_SEARCH_PATH } from './refusals.js'
import { hidesPublic, redirectDynamicPath, redirectRoutinePath, redirectSearchPath } from './search-path.js'
import { StringClassifier, type ClassifiedString } from './string-classifier.js'
import { redirectObjectName, redirectSchemaString, startsInQuotes } from './string-redirects.js'
import { isSchemaName, type Usage } from './string-usage.js'
import { parseTargets, TargetReader, type Target } from './targets.js'
import { dependsOnSchema, replace, toTemplate, type Edit, type Template } from './template.js'
import { findCommandWarning, findStringWarning, findTriggerWarning } from './warnings.js'

/** A refusal or a warning about one command. */
export interface Diagnostic {
  /** Where the command starts in the script. Inside a quoted body this is approximate, but gives the right line. */
  readonly offset: number
  readonly tokens: readonly Token[]
  readonly text: string
}

export interface Rewritten {
  readonly edits: readonly Edit[]
  /** What the statement creates, changes or drops, including in its DO block. */
  readonly targets: readonly Target[]
  readonly adaptation?: Adaptation
  /**
   * Whether the statement defines a function that names a central table. Postgres's check of the function's body would
   * count as the migration using that table.
   */
  readonly namesCentralTable?: boolean
}

export interface ScriptFacts {
  readonly isDump: boolean
  readonly isPerTenant: boolean
  /** What this script itself creates. */
  readonly inventory: Inventory
}

/** The strings of a statement that matches none of these need no classifying, which saves time on files of data. */
const MAY_NAME_SCHEMA = /public|pg_|schema|to_reg|search_path/i
const QUERY_VERBS = ['select', 'insert', 'update', 'delete', 'merge', 'with']

function toDiagnostic (tokens: readonly Token[], { origin }: CodeContext, text: string): Diagnostic {
  return { offset: origin + (tokens[0]?.start ?? 0), tokens, text }
}

/**
 * Rewrites the statements of one script, in order, and collects what is wrong with them. It is recursive: a command may
 * have a body, a body has commands, and a command's strings may be SQL with commands of their own.
 */
export class Rewriter {
  readonly refusals: Diagnostic[] = []
  readonly warnings: Diagnostic[] = []
  // These two are collected for the current statement, from every level of the recursion.
  #targets: Target[] = []
  #namesCentralTable = false
  readonly #targetReader: TargetReader
  readonly #dialect: Dialect
  readonly #names: NameResolver
  readonly #qualifiers: QualifierResolver
  readonly #script: ScriptFacts

  constructor (dialect: Dialect, names: NameResolver, script: ScriptFacts, targets: TargetReader = new TargetReader()) {
    this.#targetReader = targets
    this.#dialect = dialect
    this.#names = names
    this.#qualifiers = new QualifierResolver(dialect, names, script.inventory)
    this.#script = script
  }

  rewrite (tokens: readonly Token[], sql: string): Rewritten {
    const command = { tokens, isNested: false }
    this.#targets = []
    this.#namesCentralTable = false
    const classifier = MAY_NAME_SCHEMA.test(sql) ? this.#classify([command]) : undefined
    const { edits, adaptation } = this.#rewriteCommand(command, TOP_LEVEL, classifier)
    return { edits, adaptation, targets: this.#targets, namesCentralTable: this.#namesCentralTable }
  }

  #classify (commands: readonly Command[]): StringClassifier {
    return new StringClassifier(commands, (routine) => this.#names.getFacts(routine).routine?.parameters)
  }

  #warn (tokens: readonly Token[], context: CodeContext, text: string | undefined): void {
    if (text !== undefined) this.warnings.push(toDiagnostic(tokens, context, text))
  }

  #rewriteCommand (
    command: Command,
    outer: CodeContext,
    classifier: StringClassifier | undefined
  ): Pick<Rewritten, 'edits' | 'adaptation'> {
    const { tokens } = command
    const dialect = this.#dialect
    const targets = runsAsWritten(outer) ? this.#targetReader.read(command) : parseTargets(command)
    const adaptation = this.#findAdaptation(command, targets, outer)
    if (adaptation === 'skip') return { edits: [], adaptation }
    if (runsAsWritten(outer)) this.#targets.push(...targets)

    const runsNow = outer.timing === 'now'
    const commonSchema = runsNow && dialect.mode === 'schema' ? findCommonSchema(targets, dialect) : undefined
    const context = { ...outer, isCommon: outer.isCommon || commonSchema !== undefined }
    const pathChange = isRedirected(dialect) && classifier !== undefined
      ? redirectSearchPath(tokens, runsAsWritten(outer) ? 'now' : 'later', dialect.sharedSchemas)
      : undefined
    const edits = [
      ...pathChange?.edits ?? [],
      ...this.#redirect(tokens, targets, context, classifier),
      ...this.#rewriteBody(tokens, context)
    ]

    let refusal = this.#findRefusal(command, targets, outer)
    if (commonSchema !== undefined && dependsOnSchema(edits) && targets.at(-1)?.action !== 'rename') {
      refusal ??= toDependencyRefusal(commonSchema)
    }
    if (pathChange?.isRefused === true) refusal ??= LEAVES_SEARCH_PATH
    if (refusal !== undefined) this.refusals.push(toDiagnostic(tokens, outer, refusal))
    else if (runsNow) this.#warn(tokens, outer, findCommandWarning(command, targets, dialect))
    return { edits, adaptation }
  }

  #findAdaptation (command: Command, targets: readonly Target[], context: CodeContext): Adaptation | undefined {
    if (context.timing === 'later') return undefined
    if (!context.isDynamic) return findAdaptation(command, targets, this.#dialect, this.#names, this.#script.isDump)
    // Extensions are installed once for the database, before the migrations.
    return isRedirected(this.#dialect) && isCompleteCreateExtension(command.tokens) ? 'skip' : undefined
  }

  #findRefusal (command: Command, targets: readonly Target[], { timing, isDynamic }: CodeContext): string | undefined {
    if (timing === 'later') return undefined
    if (isDynamic) return isRedirected(this.#dialect) ? findMoveRefusal(targets, this.#dialect) : undefined
    const refusal = findRefusal(command, targets, this.#dialect, this.#names)
    return refusal ?? (this.#script.isPerTenant ? findPerTenantRefusal(command, targets) : undefined)
  }

  /** The edits to the command's own tokens, as opposed to those inside its body. */
  #redirect (
    tokens: readonly Token[],
    targets: readonly Target[],
    context: CodeContext,
    classifier: StringClassifier | undefined
  ): Edit[] {
    const dialect = this.#dialect
    const { timing, isDynamic, isCommon } = context
    const queries = new CatalogueQueries(classifier === undefined || dialect.mode === 'central' ? [] : tokens)
    const isOutside = (name: string): boolean => this.#names.isOutside(name, timing)
    if (!isRedirected(dialect)) return queries.buildEdits(undefined, isOutside, isDynamic)

    const stringEdits = tokens.flatMap((token, at) => {
      const classified = classifier?.strings.get(token)
      if (classified === undefined) return []
      // In a query about a shared table, for example, 'public' really means public.
      if (isSchemaName(classified.usage) && queries.asksAboutOutside(at, isOutside)) return []
      return this.#rewriteString(tokens, at, classified, context)
    })
    // What a migration creates or changes is the tenant's. In a routine, that holds only for otherwise unknown names.
    const tenantTargets =
      timing === 'now' ? targets : targets.filter(({ name }) => !isCommon && this.#names.isUnknown(name))
    return [
      ...redirectQualifiers(tokens, tenantTargets, this.#createSchemaResolver(tokens, context)),
      ...redirectSchemaClauses(tokens),
      ...(isDynamic ? redirectDynamicPath(tokens) : redirectRoutinePath(tokens)),
      ...(runsAsWritten(context) ? qualifyBareTargets(tokens, targets) : []),
      ...stringEdits,
      ...(isCommon ? [] : queries.buildEdits([...dialect.own.schemas], isOutside, isDynamic))
    ]
  }

  /** Resolves each `public.name` among a command's tokens, and takes note of the central tables that routines name. */
  #createSchemaResolver (tokens: readonly Token[], context: CodeContext): ResolveSchema {
    const definesRoutine = findRoutineName(tokens) !== undefined
    const isQuery = QUERY_VERBS.includes(toWord(tokens[0]))
    return (name) => {
      if (name === undefined) return this.#qualifiers.resolve(name, context, isQuery)
      const { common, own, isShared, keptIn } = this.#names.getFacts(name)
      // A BEGIN ATOMIC body is not a string, so it is among the command's own tokens. It may use a central table too.
      const isCentralTableInRoutine = definesRoutine && common?.isTable === true && own === undefined
      const schema = isCentralTableInRoutine ? 'public' : this.#qualifiers.resolve(name, context, isQuery)
      if (context.timing === 'now') return schema
      if (schema === 'public' && !isShared && keptIn === undefined) this.#namesCentralTable = true
      if (this.#names.isAmbiguous(name)) {
        this.#warn(tokens, context, `A central table and a tenant table are both named ${quote(name)}. ` +
          "In a function, public. means the central one. For the tenant's, remove public.")
      }
      return schema
    }
  }

  /** Rewrites the quoted body of a DO block or a routine, if the command has one. */
  #rewriteBody (tokens: readonly Token[], outer: CodeContext): Edit[] {
    const body = findBody(tokens)
    if (body === undefined) return []
    const { token, text, isRoutine } = body
    const commands = splitCommands(text)
    const classifier = this.#classify(commands)
    if (this.#dialect.mode !== 'central') this.#warn(tokens, outer, findTriggerWarning(tokens, commands, classifier))
    if (isRedirected(this.#dialect) && !isRoutine) this.#warn(tokens, outer, findStringWarning(commands, classifier))
    const context: CodeContext = {
      ...outer,
      timing: isRoutine ? 'later' : outer.timing,
      hasTenantPath: outer.hasTenantPath && !hidesPublic(tokens),
      origin: findContentOffset(token, outer)
    }
    const template = this.#rewriteCode(text, commands, context, classifier)
    const edits = isRedirected(this.#dialect) ? this.#rewriteParameterDefaults(tokens, context, classifier) : []
    if (template === undefined) return edits
    const isMarked = !isRoutine && token.kind === 'dollar'
    return [...edits, { ...replace(token, token, (to) => quoteLike(token, template(to))), isMarked }]
  }

  /** A parameter's default, as in `schema_name text default 'public'`, is used as the body uses that parameter. */
  #rewriteParameterDefaults (tokens: readonly Token[], context: CodeContext, classifier: StringClassifier): Edit[] {
    return parseParameters(tokens).flatMap((parameter, index) => {
      const usage = classifier.findParameterUsage(parameter, index)
      const at = parameter.tokens.findIndex((token) => readStringValue(token) !== undefined)
      if (usage === undefined || at === -1) return []
      return this.#rewriteString(parameter.tokens, at, { usage, isFormat: false }, context)
    })
  }

  /** Rewrites the commands of a body or of dynamic SQL. Returns `undefined` if the text needs no change. */
  #rewriteCode (
    text: string,
    commands: readonly Command[],
    context: CodeContext,
    classifier: StringClassifier
  ): Template | undefined {
    // A skipped command becomes one that does nothing: an empty SELECT in SQL, and NULL in PL/pgSQL.
    const noOp = context.isDynamic ? 'select' : 'null'
    const edits = commands.flatMap((command) => {
      const { edits, adaptation } = this.#rewriteCommand(command, context, classifier)
      const [first, last] = [command.tokens[0], command.tokens.at(-1)]
      if (adaptation !== 'skip' || first === undefined || last === undefined) return edits
      return [replace(first, last, () => noOp)]
    })
    return edits.length === 0 ? undefined : toTemplate(text, 0, edits)
  }

  #rewriteString (tokens: readonly Token[], at: number, classified: ClassifiedString, context: CodeContext): Edit[] {
    const { usage, isFormat } = classified
    const token = tokens[at]
    const value = readStringValue(token)
    if (token === undefined || value === undefined) return []
    if (usage === 'schema' && value === 'public' && followsCaller(context)) {
      return [replace(token, token, () => ' pg_catalog.current_schema()')]
    }
    const inner = { ...context, origin: findContentOffset(token, context) }
    const template = this.#rewriteStringValue(value, usage, tokens, at, inner)
    if (template === undefined) return []
    const escape = (schema: string): string => isFormat ? schema.replaceAll('%', '%%') : schema
    return [replace(token, token, (to) => quoteLike(token, template({ ...to, schema: escape(to.schema) })))]
  }

  /** `value` is that of the string at `at`. Returns `undefined` if it needs no change. */
  #rewriteStringValue (
    value: string,
    usage: Usage,
    tokens: readonly Token[],
    at: number,
    context: CodeContext
  ): Template | undefined {
    if (usage === 'sql') return this.#rewriteDynamicSql(value, startsInQuotes(tokens, at), context)
    if (usage !== 'name' && usage !== 'lookup') return redirectSchemaString(value, usage)
    const isExistenceTest = usage === 'lookup' && tokens[at - 1]?.text === '(' && tokens[at + 1]?.text === ')'
    return redirectObjectName(value, isExistenceTest, context, this.#names, this.#qualifiers)
  }

  #rewriteDynamicSql (value: string, isInQuotes: boolean, outer: CodeContext): Template | undefined {
    // A piece that starts inside a string gets the opening quote for tokenizing, and loses it again afterwards.
    const prefix = isInQuotes ? "'" : ''
    const text = prefix + value
    const commands = splitCommands(text)
    const template = this.#rewriteCode(text, commands, { ...outer, isDynamic: true }, this.#classify(commands))
    return template && ((to) => template(to).slice(prefix.length))
  }
}
