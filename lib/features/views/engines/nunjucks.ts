import { isObject, option } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { TemplateLoader } from '../template-loader.js'
import { getFolder, isRelative, resolveName } from '../template-names.js'
import {
  getCompiled,
  requireEngine,
  type Engine,
  type EngineSetup,
  type TemplateData,
  type TemplateSource
} from './engine.js'

type Callback<T> = (error: unknown, value?: T) => void

interface Template {
  render (context: TemplateData, done: Callback<string>): void
}

interface Environment {
  globals: TemplateData
  getTemplate (...args: unknown[]): Template | undefined
}

interface Nunjucks {
  Environment: new (loaders: object[], options: object) => Environment
  Template: new (text: string, env: Environment, name: string | undefined, isEager: boolean) => Template
}

function withoutMark (argument: unknown): unknown {
  if (!isObject(argument)) return argument
  const { __keywords: isNamed, ...named } = argument
  return isNamed === true ? named : argument
}

/**
 * Each render gets an object that inherits from the one environment, with its own lookup and its own globals.
 * Globals are all that an imported macro can see.
 */
export function createNunjucksEngine (setup: EngineSetup): Engine {
  const nunjucks = requireEngine<Nunjucks>(setup, ['Environment', 'Template'], 'the nunjucks module')
  const { engineOptions: { onConfigure, ...options }, viewExt: extension = '.njk' } = setup
  option.optionalFunction('options.onConfigure', onConfigure)
  const defaultLoader = {
    getSource (reference: string) {
      const name = resolveName(reference, '.', extension)
      return { src: new TemplateLoader(setup, []).readText(name), path: name, noCache: true }
    }
  }
  const base = new nunjucks.Environment([defaultLoader], options)
  if (typeof onConfigure === 'function') onConfigure(base)

  function sourceOf (loader: TemplateLoader, [reference, , from, mayBeMissing]: unknown[]): TemplateSource {
    const name = resolveName(
      reference,
      isRelative(reference) && typeof from === 'string' ? getFolder(from) : '.',
      extension
    )
    return mayBeMissing === true && !loader.getOrCreate('exists', name, () => loader.has(name)) ? { raw: '' } : { name }
  }

  return {
    extension,
    async render (source, context, { loader, locals }) {
      const env = Object.create(base) as Environment
      // Nunjucks keeps only the message of an error, so ours is put aside to be thrown in its place.
      let failure: TenancyError | undefined
      function noting<T> (work: () => T): T {
        try {
          return work()
        } catch (error) {
          if (error instanceof TenancyError) failure = error
          throw error
        }
      }
      const templateOf = (source: TemplateSource): Template =>
        Object.create(
          getCompiled(loader, source, (text) => new nunjucks.Template(text, base, source.name, true)),
          { env: { value: env } }
        ) as Template
      const helpers = Object.entries(locals.helpers).map(([name, helper]) => [
        name,
        (...args: unknown[]) => noting(() => helper(...args.map(withoutMark)))
      ])

      env.globals = { ...locals.values, ...Object.fromEntries(helpers), ...base.globals }
      env.getTemplate = (...args) => {
        const done = args.find((argument) => typeof argument === 'function') as Callback<Template> | undefined
        let template: Template
        try {
          template = args[0] instanceof nunjucks.Template ? args[0] : noting(() => templateOf(sourceOf(loader, args)))
        } catch (error) {
          if (done === undefined) throw error
          done(error)
          return undefined
        }
        done?.(null, template)
        return template
      }

      return await new Promise((resolve, reject) => templateOf(source).render(context, (error, html) => {
        if (error === null || error === undefined) resolve(html ?? '')
        else reject(failure !== undefined && String(error).includes(failure.message) ? failure : error)
      }))
    }
  }
}
