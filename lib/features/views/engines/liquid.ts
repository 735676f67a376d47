import path from 'node:path'
import { LRUCache } from 'lru-cache'
import { isWithin } from '../disk.js'
import { appendNamedArguments, HELPERS, type Locals } from '../locals.js'
import type { TemplateLoader } from '../template-loader.js'
import { getFolder, missingTemplateError, resolveName } from '../template-names.js'
import {
  customLookupError, getCompiled, refuseOptions, requireEngine, unwrapError, type Engine, type EngineSetup
} from './engine.js'
import { checkLiquidInternals, deriveLiquid, type Liquid } from './liquid-internals.js'

const MAX_INCLUDES = 2000

// The render's locals travel in Liquid's globals, which reach every partial. No template can read a symbol key.
const kLocals = Symbol('locals')

/** Our helpers as Liquid filters. */
const FILTERS = Object.fromEntries(HELPERS.map((name) => {
  function filter (this: { context: { globals: { [kLocals]: Locals } } }, ...args: unknown[]): string {
    // Liquid passes each named argument as a [name, value] pair.
    const named = Object.fromEntries(args.filter((argument) => Array.isArray(argument)) as Array<[string, unknown]>)
    const positional = args.filter((argument) => !Array.isArray(argument))
    return this.context.globals[kLocals].helpers[name](...appendNamedArguments(positional, named))
  }
  return [name, filter]
}))

/** Makes the instance's folders for partials or layouts relative to `root`. Liquid's default is ".". */
function toRelativeFolders (liquid: Liquid, kind: 'partials' | 'layouts', root: string): string[] {
  return liquid.options[kind].map((folder) => {
    if (folder === '.') return folder
    if (!isWithin(root, path.resolve(folder))) {
      throw customLookupError(`A folder outside root in the Liquid instance's root or ${kind}`)
    }
    return path.relative(root, folder).replaceAll(path.sep, '/') || '.'
  })
}

/** Presents a loader as Liquid's option `fs`. */
function createFileSystem (loader: TemplateLoader, extension: string): object {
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

/** Creates a bounded value for Liquid's option `cache`, which holds parsed partials and layouts. */
function createCache (): object {
  const parsed = new LRUCache<string, object>({ maxSize: MAX_INCLUDES, sizeCalculation: () => 1 })
  return {
    read: parsed.get.bind(parsed),
    write: (key: string, value: object) => { parsed.set(key, value) },
    remove: parsed.delete.bind(parsed)
  }
}

/** Derives an instance from the app's for each loader, so that each has its own files and its own cache. */
export function createLiquidEngine (setup: EngineSetup): Engine {
  const mustBe = 'an instance, as from new Liquid()'
  const liquid = requireEngine<Liquid>(setup, ['parse', 'render', 'registerFilter'], mustBe)
  refuseOptions(setup, [])
  checkLiquidInternals(liquid)
  if (liquid.options.templates !== undefined) throw customLookupError('The Liquid instance\'s option templates')
  const extension = setup.viewExt ?? (liquid.options.extname || '.liquid')
  const folders = {
    root: ['.'],
    partials: toRelativeFolders(liquid, 'partials', setup.root),
    layouts: toRelativeFolders(liquid, 'layouts', setup.root)
  }
  const derive = (loader: TemplateLoader): Liquid =>
    deriveLiquid(liquid, { ...folders, cache: createCache(), fs: createFileSystem(loader, extension) }, FILTERS)

  return {
    extension,
    async render (source, context, { loader, locals }) {
      const derived = loader.getOrCreate('engine', '', () => derive(loader))
      const globals = { ...locals.values, ...liquid.options.globals, [kLocals]: locals }
      try {
        const template = getCompiled(loader, source, (text) => derived.parse(text, source.name))
        return await derived.render(template, context, { globals })
      } catch (error) {
        throw unwrapError(error, 'originalError')
      }
    }
  }
}
