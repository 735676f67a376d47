import type { TemplateLoader } from '../template-loader.js'
import { getFolder, resolveName } from '../template-names.js'
import {
  getCompiled, mergeLocals, refuseLookups, refuseOptions, requireEngine, unwrapError,
  type Engine, type EngineSetup, type TemplateSource
} from './engine.js'
import { checkEtaInternals, deriveEta, type Eta } from './eta-internals.js'

/** Derives an instance from the app's for each loader, so that each has its own lookup and compiled templates. */
export function createEtaEngine (setup: EngineSetup): Engine {
  const eta = requireEngine<Eta>(setup, ['compile', 'render', 'renderAsync'], 'an instance, as from new Eta()')
  refuseOptions(setup, ['async', 'cache', 'views'])
  refuseLookups(setup, ['views'])
  checkEtaInternals(eta)
  const extension = setup.viewExt ?? eta.config.defaultExtension ?? '.eta'

  function derive (loader: TemplateLoader): Eta {
    const derived = deriveEta(eta, {
      resolve: (reference, from) => resolveName(reference, getFolder(from), extension),
      getTemplate: (name, async): object => compile(derived, loader, { name }, async),
      readText: (name) => loader.readText(resolveName(name, '.', extension))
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
