import type { TemplateLoader } from '../template-loader.js'
import { getFolder, resolveName } from '../template-names.js'
import {
  getCompiled,
  mergeLocals,
  refuseLookups,
  refuseOptions,
  requireEngine,
  unwrapError,
  type Engine,
  type EngineSetup,
  type TemplateData,
  type TemplateSource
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
  render (template: string | object, context: TemplateData): string
  renderAsync (template: string | object, context: TemplateData): Promise<string>
}

/** Each chain gets an object that inherits from the app's instance, with its own lookup and its own store. */
export function createEtaEngine (setup: EngineSetup): Engine {
  const eta = requireEngine<Eta>(setup, ['compile', 'render', 'renderAsync'], 'an instance, as from new Eta()')
  refuseOptions(setup, ['async', 'cache', 'views'])
  refuseLookups(setup, ['views'])
  const extension = setup.viewExt ?? eta.config.defaultExtension ?? '.eta'

  function derive (loader: TemplateLoader): Eta {
    // Eta keeps what loadTemplate() defined under names that start with "@". Files start with "./" to stay apart from
    // those.
    const storeOf = (loaded: Store, async: boolean): Store => ({
      get: (key) => key.startsWith('@') ? loaded.get(key) : compile(derived, loader, { name: key.slice(2) }, async)
    })
    const derived: Eta = Object.assign(Object.create(eta) as Eta, {
      config: { ...eta.config, cache: true },
      templatesSync: storeOf(eta.templatesSync, false),
      templatesAsync: storeOf(eta.templatesAsync, true),
      resolvePath: (reference: string, options?: { filepath?: string }) =>
        `./${resolveName(reference, getFolder(options?.filepath), extension)}`,
      readFile: (file: string) => loader.readText(resolveName(file, '.', extension))
    })
    return derived
  }

  return {
    extension,
    async render (source, context, { loader, locals, async }) {
      const derived = loader.getOrCreate('engine', '', () => derive(loader))
      const template = source.name === undefined ? compile(derived, loader, source, async) : `/${source.name}`
      try {
        return await derived[async ? 'renderAsync' : 'render'](template, mergeLocals(context, locals))
      } catch (error) {
        throw unwrapError(error, 'cause')
      }
    }
  }
}

function compile (eta: Eta, loader: TemplateLoader, source: TemplateSource, async: boolean): object {
  return getCompiled(loader, source, (text) => eta.compile(text, { async }), async ? '-async' : '')
}
