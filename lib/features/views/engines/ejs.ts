import type { Chain } from '../template-loader.js'
import { folderOfName, isRelative, resolveName } from '../template-names.js'
import {
  compiled,
  engineWith,
  refuseLookups,
  withLocals,
  type Context,
  type Engine,
  type EngineSetup,
  type Job,
  type Source
} from './engine.js'

type Syntax = Partial<Record<'openDelimiter' | 'delimiter' | 'closeDelimiter' | 'localsName', string>>

interface Ejs extends Syntax {
  compile (text: string, options: object): (context: Context) => string | Promise<string>
  resolveInclude: unknown
}

/** A local named `include` hides the built-in one only under `with`. Otherwise the template has to pick it up. */
function preambleOf (ejs: Ejs, options: Syntax & Context): string {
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
export function ejsEngine (setup: EngineSetup): Engine {
  const ejs = engineWith<Ejs>(setup, ['compile', 'resolveInclude'], 'the ejs module')
  refuseLookups(setup, ['root', 'views', 'filename', 'includer'])
  const { engineOptions, viewExt: extension = '.ejs' } = setup
  const preamble = preambleOf(ejs, engineOptions)

  function find (chain: Chain, reference: unknown, folder: string): string {
    const near = resolveName(reference, folder, extension)
    if (isRelative(reference)) return near
    return chain.keep('include', `${folder}\0${reference as string}`, () =>
      chain.has(near) ? near : resolveName(reference, '.', extension)
    )
  }

  function run (source: Source, context: Context, job: Job): string | Promise<string> {
    const { chain, async } = job
    const compile = (text: string): ReturnType<Ejs['compile']> =>
      ejs.compile(preamble + text, { ...engineOptions, filename: source.name, cache: false, async })
    const include = (reference: unknown, data?: Context): unknown =>
      run({ name: find(chain, reference, folderOfName(source.name)) }, { ...context, ...data }, job)
    return compiled(chain, source, compile, async ? '-async' : '')({ ...context, include })
  }

  return { extension, render: (source, context, job) => run(source, withLocals(context, job.locals), job) }
}
