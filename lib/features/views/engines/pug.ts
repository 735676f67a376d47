import { option } from '../../../shared/checks.js'
import { folderOfName, resolveName } from '../template-names.js'
import {
  compiled,
  engineWith,
  ownLookup,
  refuseLookups,
  withLocals,
  type Context,
  type Engine,
  type EngineSetup
} from './engine.js'

interface Pug {
  compile (text: string, options: object): (context: Context) => string
  compileClient: unknown
}

/** Pug takes in includes and layouts as it compiles, through a plugin that reads from the chain. */
export function pugEngine (setup: EngineSetup): Engine {
  const pug = engineWith<Pug>(setup, ['compile', 'compileClient'], 'the pug module')
  refuseLookups(setup, ['basedir', 'filename'])
  const { engineOptions, viewExt: extension = '.pug' } = setup
  const plugins = option.array('options.plugins', engineOptions.plugins ?? []) as ReadonlyArray<Context | null>
  if (plugins.some((plugin) => plugin?.resolve !== undefined || plugin?.read !== undefined)) {
    throw ownLookup('A plugin with resolve or read in options.plugins')
  }

  return {
    extension,
    render: (source, context, { chain, locals }) => compiled(chain, source, (text) => pug.compile(text, {
      ...engineOptions,
      filename: source.name,
      // Only an explicit true embeds the sources. Without them Pug would open `filename` to describe an error.
      compileDebug: engineOptions.compileDebug !== false,
      plugins: [...plugins, {
        resolve: (reference: string, from?: string) => resolveName(reference.trim(), folderOfName(from), extension),
        read: (name: string) => chain.bytes(name)
      }]
    }))(withLocals(context, locals))
  }
}
