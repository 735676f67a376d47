import type { TemplateLoader } from '../template-loader.js'
import { getFolder, isRelative, resolveName } from '../template-names.js'
import {
  getCompiled,
  mergeLocals,
  refuseLookups,
  requireEngine,
  type Engine,
  type EngineSetup,
  type RenderCall,
  type TemplateData,
  type TemplateSource
} from './engine.js'

type Syntax = Partial<Record<'openDelimiter' | 'delimiter' | 'closeDelimiter' | 'localsName', string>>

interface Ejs extends Syntax {
  compile (text: string, options: object): (context: TemplateData) => string | Promise<string>
  resolveInclude: unknown
}

/** A local named `include` hides the built-in one only under `with`. Otherwise the template has to pick it up. */
function preambleOf (ejs: Ejs, options: Syntax & TemplateData): string {
  if (!options.strict && (options._with === undefined || options._with)) return ''
  const syntax = (key: keyof Syntax, usual: string): string => options[key] ?? ejs[key] ?? usual
  const mark = syntax('delimiter', '%')
  return (
    `${syntax('openDelimiter', '<')}${mark} include = ${syntax('localsName', 'locals')}.include ` +
    `${mark}${syntax('closeDelimiter', '>')}`
  )
}

/**
 * Replaces `include`, since the built-in one either compiles on every call or uses a cache that the whole process
 * shares.
 */
export function createEjsEngine (setup: EngineSetup): Engine {
  const ejs = requireEngine<Ejs>(setup, ['compile', 'resolveInclude'], 'the ejs module')
  refuseLookups(setup, ['root', 'views', 'filename', 'includer'])
  const { engineOptions, viewExt: extension = '.ejs' } = setup
  const preamble = preambleOf(ejs, engineOptions)

  function find (loader: TemplateLoader, reference: unknown, folder: string): string {
    const near = resolveName(reference, folder, extension)
    if (isRelative(reference)) return near
    return loader.getOrCreate('include', `${folder}\0${reference as string}`, () =>
      loader.has(near) ? near : resolveName(reference, '.', extension)
    )
  }

  function run (source: TemplateSource, context: TemplateData, call: RenderCall): string | Promise<string> {
    const { loader, async } = call
    const compile = (text: string): ReturnType<Ejs['compile']> =>
      ejs.compile(preamble + text, { ...engineOptions, filename: source.name, cache: false, async })
    const include = (reference: unknown, data?: TemplateData): unknown =>
      run({ name: find(loader, reference, getFolder(source.name)) }, { ...context, ...data }, call)
    return getCompiled(loader, source, compile, async ? '-async' : '')({ ...context, include })
  }

  return { extension, render: (source, context, call) => run(source, mergeLocals(context, call.locals), call) }
}
