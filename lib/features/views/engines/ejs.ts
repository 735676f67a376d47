import type { TemplateLoader } from '../template-loader.js'
import { getFolder, isRelative, resolveName } from '../template-names.js'
import { buildIncludePreamble, checkEjsInternals, type Ejs } from './ejs-internals.js'
import {
  getCompiled, mergeLocals, refuseLookups, requireEngine,
  type Engine, type EngineSetup, type RenderCall, type TemplateData, type TemplateSource
} from './engine.js'

/**
 * Gives templates our own `include`. The built-in one either compiles on every call, or uses a cache that all tenants
 * would share.
 */
export function createEjsEngine (setup: EngineSetup): Engine {
  const ejs = requireEngine<Ejs>(setup, ['compile', 'resolveInclude'], 'the ejs module')
  refuseLookups(setup, ['root', 'views', 'filename', 'includer'])
  const { engineOptions, viewExt: extension = '.ejs' } = setup
  checkEjsInternals(ejs, engineOptions)
  const preamble = buildIncludePreamble(ejs, engineOptions)

  /** As in EJS, a plain name is looked for beside the including template first, and then at the top. */
  function resolveInclude (loader: TemplateLoader, reference: unknown, folder: string): string {
    const beside = resolveName(reference, folder, extension)
    if (isRelative(reference)) return beside
    return loader.getOrCreate('include', `${folder}\0${reference as string}`, () =>
      loader.has(beside) ? beside : resolveName(reference, '.', extension)
    )
  }

  function run (source: TemplateSource, context: TemplateData, call: RenderCall): string | Promise<string> {
    const { loader, async } = call
    const compile = (text: string): ReturnType<Ejs['compile']> =>
      ejs.compile(preamble + text, { ...engineOptions, filename: source.name, cache: false, async })
    const include = (reference: unknown, data?: TemplateData): unknown =>
      run({ name: resolveInclude(loader, reference, getFolder(source.name)) }, { ...context, ...data }, call)
    return getCompiled(loader, source, compile, async ? '-async' : '')({ ...context, include })
  }

  return { extension, render: (source, context, call) => run(source, mergeLocals(context, call.locals), call) }
}
