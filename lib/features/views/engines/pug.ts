import { option } from '../../../shared/checks.js'
import type { TemplateLoader } from '../template-loader.js'
import { getFolder, resolveName } from '../template-names.js'
import {
  customLookupError, getCompiled, mergeLocals, refuseLookups, requireEngine, type Engine, type EngineSetup
} from './engine.js'
import { buildPluginOptions, checkPugInternals, isLookupPlugin, type Pug } from './pug-internals.js'

/** Pug inlines includes and layouts as it compiles, so it gets a plugin that reads them from the loader. */
export function createPugEngine (setup: EngineSetup): Engine {
  const pug = requireEngine<Pug>(setup, ['compile', 'compileClient'], 'the pug module')
  refuseLookups(setup, ['basedir', 'filename'])
  const { engineOptions, viewExt: extension = '.pug' } = setup
  const plugins = option.array('options.plugins', engineOptions.plugins ?? [])
  if (plugins.some(isLookupPlugin)) throw customLookupError('A plugin with resolve or read in options.plugins')
  checkPugInternals(pug)

  function compile (loader: TemplateLoader, text: string, filename: string | undefined): ReturnType<Pug['compile']> {
    return pug.compile(text, {
      ...engineOptions,
      filename,
      // Pug embeds the sources only if this is explicitly true. Otherwise it would open `filename` to report an error.
      compileDebug: engineOptions.compileDebug !== false,
      ...buildPluginOptions(plugins, {
        resolve: (reference, from) => resolveName(reference.trim(), getFolder(from), extension),
        read: (name) => loader.readBytes(name)
      })
    })
  }

  return {
    extension,
    render (source, context, { loader, locals }) {
      const template = getCompiled(loader, source, (text) => compile(loader, text, source.name))
      return template(mergeLocals(context, locals))
    }
  }
}
