import { isObject, option } from '../../../shared/checks.js'
import { quote } from '../../../shared/text.js'
import type { Chain } from '../template-loader.js'
import { HELPERS, withNamed, type Helper, type Locals } from '../locals.js'
import { parseName, resolveName, withExtension } from '../template-names.js'
import { compiled, engineWith, type Context, type Engine, type EngineSetup, type Source } from './engine.js'

type Template = (context: unknown, options: { partials?: object, helpers?: object, data?: object }) => string

interface Handlebars {
  helpers: Context
  partials: Context
  parse (text: string): unknown
  compile (text: string, options: object): Template
  registerPartial: unknown
}

interface Use {
  readonly name: string
  readonly hasFallback: boolean
}

function * partialsIn (node: unknown): Generator<Use> {
  if (typeof node !== 'object' || node === null) return
  const { type, name } = node as { type?: string, name?: { original?: unknown, data?: boolean } }
  const hasFallback = type === 'PartialBlockStatement'
  if ((hasFallback || type === 'PartialStatement') && typeof name?.original === 'string' && name.data !== true) {
    yield { name: name.original, hasFallback }
  }
  for (const child of Object.values(node)) yield * partialsIn(child)
}

/** A helper hides a field of the same name, so a bare `{{url}}` gives way to the data's own. */
function adapt (name: string, helper: Helper): (this: unknown, ...args: unknown[]) => unknown {
  return function (...args) {
    const { hash } = args.pop() as { hash: object }
    const all = withNamed(args, hash)
    return all.length === 0 && isObject(this) && Object.hasOwn(this, name) ? this[name] : helper(...all)
  }
}

function declaredIn ({ partials = {} }: Context, extension: string): Array<[string, Source]> {
  if (!isObject(partials)) throw option.error('options.partials', 'an object of names and files', partials)
  return Object.entries(partials).map(([name, file]) => [
    name,
    { name: withExtension(parseName(`The file of the partial ${quote(name)}`, file, option), extension) }
  ])
}

/** Partials and helpers go in with each call, because whatever is registered serves the whole process. */
export function handlebarsEngine (setup: EngineSetup): Engine {
  const handlebars = engineWith<Handlebars>(setup, ['compile', 'parse', 'registerPartial'], 'the handlebars module')
  const { engineOptions, viewExt: extension = '.hbs' } = setup
  const declared = declaredIn(engineOptions, extension)
  const given = engineOptions.compileOptions as { knownHelpers?: object } | undefined
  const compileOptions = {
    ...given,
    knownHelpers: { ...Object.fromEntries(HELPERS.map((name) => [name, true])), ...given?.knownHelpers }
  }

  const lazy =
    (chain: Chain, sourceOf: () => Source): Template =>
      (context, options) =>
        templateOf(chain, sourceOf())(context, options)

  /** A partial that is neither declared nor registered is the file of that name. */
  function templateOf (chain: Chain, source: Source): Template {
    return compiled(chain, source, (text): Template => {
      const template = handlebars.compile(text, compileOptions)
      const files = Object.fromEntries(
        [...partialsIn(handlebars.parse(text))]
          .filter(
            ({ name, hasFallback }) =>
              !Object.hasOwn(handlebars.partials, name) &&
              (!hasFallback || chain.has(resolveName(name, '.', extension)))
          )
          .map(({ name }) => [name, lazy(chain, () => ({ name: resolveName(name, '.', extension) }))])
      )
      return (context, options) => template(context, { ...options, partials: { ...files, ...options.partials } })
    })
  }

  /** Handlebars would compile a registered partial's text anew in each render that brings partials of its own. */
  function partialsOf (chain: Chain): object {
    const registered = Object.entries(handlebars.partials).flatMap(([name, raw]): Array<[string, Source]> =>
      typeof raw === 'string' ? [[name, { raw }]] : []
    )
    return Object.fromEntries([...registered, ...declared].map(([name, source]) => [name, lazy(chain, () => source)]))
  }

  function helpersOf ({ helpers }: Locals): object {
    return Object.fromEntries(
      HELPERS.filter((name) => !Object.hasOwn(handlebars.helpers, name)).map((name) => [
        name,
        adapt(name, helpers[name])
      ])
    )
  }

  return {
    extension,
    render (source, context, { chain, locals }) {
      const root = { ...locals.values, ...context }
      const data = { ...(engineOptions.useDataVariables ? root : locals.values), root }
      return templateOf(chain, source)(root, {
        data,
        helpers: helpersOf(locals),
        partials: chain.keep('partials', '', () => partialsOf(chain))
      })
    }
  }
}
