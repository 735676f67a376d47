import path from 'node:path'
import { LRUCache } from 'lru-cache'
import { isWithin } from '../disk.js'
import { appendNamedArguments, HELPERS, type Locals } from '../locals.js'
import type { TemplateLoader } from '../template-loader.js'
import { getFolder, missingTemplateError, resolveName } from '../template-names.js'
import {
  customLookupError,
  getCompiled,
  refuseOptions,
  requireEngine,
  unwrapError,
  type Engine,
  type EngineSetup,
  type TemplateData
} from './engine.js'

interface Liquid {
  options: { extname: string, globals: object, partials: string[], layouts: string[], templates?: unknown }
  filters: TemplateData
  parser: object
  parse (text: string, name?: string): object
  render (template: object, context: TemplateData, options: { globals: object }): Promise<string>
  registerFilter: unknown
}

const MAX_INCLUDES = 2000

// Globals reach every partial, and no template can name a symbol.
const kLocals = Symbol('locals')

const FILTERS = Object.fromEntries(
  HELPERS.map((name) => [
    name,
    function (this: { context: { globals: { [kLocals]: Locals } } }, ...args: unknown[]) {
      // Liquid passes a named argument as a pair.
      const named = Object.fromEntries(args.filter((argument) => Array.isArray(argument)) as Array<[string, unknown]>)
      return this.context.globals[kLocals].helpers[name](
        ...appendNamedArguments(
          args.filter((argument) => !Array.isArray(argument)),
          named
        )
      )
    }
  ])
)

/** The instance's folders for partials or layouts, as names. "." is what Liquid has when none was given. */
function foldersOf (liquid: Liquid, kind: 'partials' | 'layouts', root: string): string[] {
  return liquid.options[kind].map((folder) => {
    if (folder === '.') return folder
    if (!isWithin(root, path.resolve(folder))) {
      throw customLookupError(`A folder outside root in the Liquid instance's root or ${kind}`)
    }
    return path.relative(root, folder).replaceAll(path.sep, '/') || '.'
  })
}

function filesOf (loader: TemplateLoader, extension: string): object {
  return {
    sep: '/',
    dirname: getFolder,
    resolve: (folder: string, reference: string) => resolveName(reference, folder, extension),
    exists: async (name: string) => loader.has(name),
    existsSync: (name: string) => loader.has(name),
    readFile: async (name: string) => loader.readText(name),
    readFileSync: (name: string) => loader.readText(name),
    fallback (reference: string) { throw missingTemplateError(reference) }
  }
}

/** Each chain gets an object that inherits from the app's instance, with its own files, cache and parser. */
export function createLiquidEngine (setup: EngineSetup): Engine {
  const liquid = requireEngine<Liquid>(
    setup,
    ['parse', 'render', 'registerFilter'],
    'an instance, as from new Liquid()'
  )
  refuseOptions(setup, [])
  if (liquid.options.templates !== undefined) throw customLookupError('The Liquid instance\'s option templates')
  const extension = setup.viewExt ?? (liquid.options.extname || '.liquid')
  const folders = {
    root: ['.'],
    partials: foldersOf(liquid, 'partials', setup.root),
    layouts: foldersOf(liquid, 'layouts', setup.root)
  }
  const Parser = liquid.parser.constructor as new (liquid: Liquid) => object

  function derive (loader: TemplateLoader): Liquid {
    const kept = new LRUCache<string, object>({ maxSize: MAX_INCLUDES, sizeCalculation: () => 1 })
    const cache = {
      read: kept.get.bind(kept),
      write: (key: string, value: object) => { kept.set(key, value) },
      remove: kept.delete.bind(kept)
    }
    const derived = Object.assign(Object.create(liquid) as Liquid, {
      options: { ...liquid.options, ...folders, cache, fs: filesOf(loader, extension) },
      filters: Object.assign(Object.create(null) as TemplateData, FILTERS, liquid.filters)
    })
    derived.parser = new Parser(derived)
    return derived
  }

  return {
    extension,
    async render (source, context, { loader, locals }) {
      const derived = loader.getOrCreate('engine', '', () => derive(loader))
      const globals = { ...locals.values, ...liquid.options.globals, [kLocals]: locals }
      try {
        return await derived.render(
          getCompiled(loader, source, (text) => derived.parse(text, source.name)),
          context,
          { globals }
        )
      } catch (error) {
        throw unwrapError(error, 'originalError')
      }
    }
  }
}
