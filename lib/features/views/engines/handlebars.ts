import { isObject, option } from '../../../shared/checks.js'
import { quote } from '../../../shared/text.js'
import { appendNamedArguments, HELPERS, type Helper, type Locals } from '../locals.js'
import type { TemplateLoader } from '../template-loader.js'
import { addExtension, parseName, resolveName } from '../template-names.js'
import {
  getCompiled,
  requireEngine,
  type Engine,
  type EngineSetup,
  type TemplateData,
  type TemplateSource
} from './engine.js'

type Template = (context: unknown, options: { partials?: object, helpers?: object, data?: object }) => string

interface Handlebars {
  helpers: TemplateData
  partials: TemplateData
  parse (text: string): unknown
  compile (text: string, options: object): Template
  registerPartial: unknown
}

interface PartialReference {
  readonly name: string
  readonly hasFallback: boolean
}

/** Walks a template's syntax tree, and yields each partial that it names literally. */
function * findPartials (node: unknown): Generator<PartialReference> {
  if (typeof node !== 'object' || node === null) return
  const { type, name } = node as { type?: string, name?: { original?: unknown, data?: boolean } }
  const hasFallback = type === 'PartialBlockStatement'
  if ((hasFallback || type === 'PartialStatement') && typeof name?.original === 'string' && name.data !== true) {
    yield { name: name.original, hasFallback }
  }
  for (const child of Object.values(node)) yield * findPartials(child)
}

/**
 * Adapts one of our helpers. In Handlebars a helper hides a data field of the same name, so a call with no arguments,
 * such as `{{url}}`, returns the data's own field if there is one.
 */
function adaptHelper (name: string, helper: Helper): (this: unknown, ...args: unknown[]) => unknown {
  return function (...args) {
    const { hash } = args.pop() as { hash: object }
    const all = appendNamedArguments(args, hash)
    return all.length === 0 && isObject(this) && Object.hasOwn(this, name) ? this[name] : helper(...all)
  }
}

function parseDeclaredPartials ({ partials = {} }: TemplateData, extension: string): Array<[string, TemplateSource]> {
  if (!isObject(partials)) throw option.error('options.partials', 'an object of names and files', partials)
  return Object.entries(partials).map(([name, file]) => [
    name,
    { name: addExtension(parseName(`The file of the partial ${quote(name)}`, file, option), extension) }
  ])
}

/** Passes partials and helpers with each call, because anything registered on Handlebars is shared by all tenants. */
export function createHandlebarsEngine (setup: EngineSetup): Engine {
  const handlebars = requireEngine<Handlebars>(setup, ['compile', 'parse', 'registerPartial'], 'the handlebars module')
  const { engineOptions, viewExt: extension = '.hbs' } = setup
  const declared = parseDeclaredPartials(engineOptions, extension)
  const given = engineOptions.compileOptions as { knownHelpers?: object } | undefined
  const compileOptions = {
    ...given,
    knownHelpers: { ...Object.fromEntries(HELPERS.map((name) => [name, true])), ...given?.knownHelpers }
  }

  function compileLazily (loader: TemplateLoader, getSource: () => TemplateSource): Template {
    return (context, options) => getTemplate(loader, getSource())(context, options)
  }

  /** Compiles a template. A partial that is neither declared nor registered is loaded from the file of that name. */
  function getTemplate (loader: TemplateLoader, source: TemplateSource): Template {
    return getCompiled(loader, source, (text): Template => {
      const template = handlebars.compile(text, compileOptions)
      const toFileName = (name: string): string => resolveName(name, '.', extension)
      const inFiles = [...findPartials(handlebars.parse(text))]
        .filter(({ name }) => !Object.hasOwn(handlebars.partials, name))
        .filter(({ name, hasFallback }) => !hasFallback || loader.has(toFileName(name)))
      const files = Object.fromEntries(
        inFiles.map(({ name }) => [name, compileLazily(loader, () => ({ name: toFileName(name) }))])
      )
      return (context, options) => template(context, { ...options, partials: { ...files, ...options.partials } })
    })
  }

  /**
   * Includes the partials that were registered as text, so that they are compiled once. Handlebars would otherwise
   * compile them again in every render that passes partials of its own.
   */
  function buildPartials (loader: TemplateLoader): object {
    const registered = Object.entries(handlebars.partials).flatMap(([name, raw]): Array<[string, TemplateSource]> =>
      typeof raw === 'string' ? [[name, { raw }]] : []
    )
    const partials = [...registered, ...declared]
    return Object.fromEntries(partials.map(([name, source]) => [name, compileLazily(loader, () => source)]))
  }

  function buildHelpers ({ helpers }: Locals): object {
    const names = HELPERS.filter((name) => !Object.hasOwn(handlebars.helpers, name))
    return Object.fromEntries(names.map((name) => [name, adaptHelper(name, helpers[name])]))
  }

  return {
    extension,
    render (source, context, { loader, locals }) {
      const root = { ...locals.values, ...context }
      const data = { ...(engineOptions.useDataVariables ? root : locals.values), root }
      return getTemplate(loader, source)(root, {
        data,
        helpers: buildHelpers(locals),
        partials: loader.getOrCreate('partials', '', () => buildPartials(loader))
      })
    }
  }
}
