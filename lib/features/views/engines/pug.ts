import { option } from '../../../shared/checks.js'
import { getFolder, resolveName } from '../template-names.js'
import {
  customLookupError,
  getCompiled,
  mergeLocals,
  refuseLookups,
  requireEngine,
  type Engine,
  type EngineSetup,
  type TemplateData
} from './engine.js'

interface Pug {
  compile (text: string, options: object): (context: TemplateData) => string
  compileClient: unknown
}

/** Pug takes in includes and layouts as it compiles, through a plugin that reads from the chain. */
export function createPugEngine (setup: EngineSetup): Engine {
  const pug = requireEngine<Pug>(setup, ['compile', 'compileClient'], 'the pug module')
  refuseLookups(setup, ['basedir', 'filename'])
  const { engineOptions, viewExt: extension = '.pug' } = setup
  const plugins = option.array('options.plugins', engineOptions.plugins ?? []) as ReadonlyArray<TemplateData | null>
  if (plugins.some((plugin) => plugin?.resolve !== undefined || plugin?.read !== undefined)) {
    throw customLookupError('A plugin with resolve or read in options.plugins')
  }

  return {
    extension,
    render: (source, context, { loader, locals }) => getCompiled(loader, source, (text) => pug.compile(text, {
      ...engineOptions,
      filename: source.name,
      // Only an explicit true embeds the sources. Without them Pug would open `filename` to describe an error.
      compileDebug: engineOptions.compileDebug !== false,
      plugins: [...plugins, {
        resolve: (reference: string, from?: string) => resolveName(reference.trim(), getFolder(from), extension),
        read: (name: string) => loader.readBytes(name)
      }]
    }))(mergeLocals(context, locals))
  }
}
