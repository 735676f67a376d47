import path from 'node:path'
import { LRUCache } from 'lru-cache'
import type { Chain } from '../template-loader.js'
import { isWithin } from '../disk.js'
import { HELPERS, withNamed, type Locals } from '../locals.js'
import { folderOfName, missing, resolveName } from '../template-names.js'
import {
  compiled,
  engineWith,
  ownLookup,
  refuseOptions,
  unwrap,
  type Context,
  type Engine,
  type EngineSetup
} from './engine.js'

interface Liquid {
  options: { extname: string, globals: object, partials: string[], layouts: string[], templates?: unknown }
  filters: Context
  parser: object
  parse (text: string, name?: string): object
  render (template: object, context: Context, options: { globals: object }): Promise<string>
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
        ...withNamed(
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
      throw ownLookup(`A folder outside root in the Liquid instance's root or ${kind}`)
    }
    return path.relative(root, folder).replaceAll(path.sep, '/') || '.'
  })
}

function filesOf (chain: Chain, extension: string): object {
  return {
    sep: '/',
    dirname: folderOfName,
    resolve: (folder: string, reference: string) => resolveName(reference, folder, extension),
    exists: async (name: string) => chain.has(name),
    existsSync: (name: string) => chain.has(name),
    readFile: async (name: string) => chain.text(name),
    readFileSync: (name: string) => chain.text(name),
    fallback (reference: string) { throw missing(reference) }
  }
}

/** Each chain gets an object that inherits from the app's instance, with its own files, cache and parser. */
export function liquidEngine (setup: EngineSetup): Engine {
  const liquid = engineWith<Liquid>(setup, ['parse', 'render', 'registerFilter'], 'an instance, as from new Liquid()')
  refuseOptions(setup, [])
  if (liquid.options.templates !== undefined) throw ownLookup('The Liquid instance\'s option templates')
  const extension = setup.viewExt ?? (liquid.options.extname || '.liquid')
  const folders = {
    root: ['.'],
    partials: foldersOf(liquid, 'partials', setup.root),
    layouts: foldersOf(liquid, 'layouts', setup.root)
  }
  const Parser = liquid.parser.constructor as new (liquid: Liquid) => object

  function derive (chain: Chain): Liquid {
    const kept = new LRUCache<string, object>({ maxSize: MAX_INCLUDES, sizeCalculation: () => 1 })
    const cache = {
      read: kept.get.bind(kept),
      write: (key: string, value: object) => { kept.set(key, value) },
      remove: kept.delete.bind(kept)
    }
    const derived = Object.assign(Object.create(liquid) as Liquid, {
      options: { ...liquid.options, ...folders, cache, fs: filesOf(chain, extension) },
      filters: Object.assign(Object.create(null) as Context, FILTERS, liquid.filters)
    })
    derived.parser = new Parser(derived)
    return derived
  }

  return {
    extension,
    async render (source, context, { chain, locals }) {
      const derived = chain.keep('engine', '', () => derive(chain))
      const globals = { ...locals.values, ...liquid.options.globals, [kLocals]: locals }
      try {
        return await derived.render(
          compiled(chain, source, (text) => derived.parse(text, source.name)),
          context,
          { globals }
        )
      } catch (error) {
        throw unwrap(error, 'originalError')
      }
    }
  }
}
