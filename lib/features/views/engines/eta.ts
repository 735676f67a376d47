import type { Chain } from '../template-loader.js'
import { folderOfName, resolveName } from '../template-names.js'
import {
  compiled,
  engineWith,
  refuseLookups,
  refuseOptions,
  unwrap,
  withLocals,
  type Context,
  type Engine,
  type EngineSetup,
  type Source
} from './engine.js'

interface Store {
  get (key: string): object | undefined
}

interface Eta {
  config: { defaultExtension?: string }
  templatesSync: Store
  templatesAsync: Store
  resolvePath (reference: string, options?: { filepath?: string }): string
  readFile (file: string): string
  compile (text: string, options: { async: boolean }): object
  render (template: string | object, context: Context): string
  renderAsync (template: string | object, context: Context): Promise<string>
}

/** Each chain gets an object that inherits from the app's instance, with its own lookup and its own store. */
export function etaEngine (setup: EngineSetup): Engine {
  const eta = engineWith<Eta>(setup, ['compile', 'render', 'renderAsync'], 'an instance, as from new Eta()')
  refuseOptions(setup, ['async', 'cache', 'views'])
  refuseLookups(setup, ['views'])
  const extension = setup.viewExt ?? eta.config.defaultExtension ?? '.eta'

  function derive (chain: Chain): Eta {
    // Eta keeps what loadTemplate() defined under names that start with "@". Files start with "./" to stay apart from
    // those.
    const storeOf = (loaded: Store, async: boolean): Store => ({
      get: (key) => key.startsWith('@') ? loaded.get(key) : compile(derived, chain, { name: key.slice(2) }, async)
    })
    const derived: Eta = Object.assign(Object.create(eta) as Eta, {
      config: { ...eta.config, cache: true },
      templatesSync: storeOf(eta.templatesSync, false),
      templatesAsync: storeOf(eta.templatesAsync, true),
      resolvePath: (reference: string, options?: { filepath?: string }) =>
        `./${resolveName(reference, folderOfName(options?.filepath), extension)}`,
      readFile: (file: string) => chain.text(resolveName(file, '.', extension))
    })
    return derived
  }

  return {
    extension,
    async render (source, context, { chain, locals, async }) {
      const derived = chain.keep('engine', '', () => derive(chain))
      const template = source.name === undefined ? compile(derived, chain, source, async) : `/${source.name}`
      try {
        return await derived[async ? 'renderAsync' : 'render'](template, withLocals(context, locals))
      } catch (error) {
        throw unwrap(error, 'cause')
      }
    }
  }
}

function compile (eta: Eta, chain: Chain, source: Source, async: boolean): object {
  return compiled(chain, source, (text) => eta.compile(text, { async }), async ? '-async' : '')
}
