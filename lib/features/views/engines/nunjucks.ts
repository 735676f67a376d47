import { option } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import { TemplateLoader } from '../template-loader.js'
import { getFolder, isRelative, resolveName } from '../template-names.js'
import { getCompiled, requireEngine, type Engine, type EngineSetup, type TemplateSource } from './engine.js'
import {
  checkNunjucksInternals, deriveEnvironment, stripKeywordsFlag, type Nunjucks, type Template, type TemplateRequest
} from './nunjucks-internals.js'

/**
 * Derives an environment for each render, with its own lookup and its own globals. Our locals have to be globals,
 * because an imported macro can see nothing else.
 */
export function createNunjucksEngine (setup: EngineSetup): Engine {
  const nunjucks = requireEngine<Nunjucks>(setup, ['Environment', 'Template'], 'the nunjucks module')
  const { engineOptions: { onConfigure, ...options }, viewExt: extension = '.njk' } = setup
  option.optionalFunction('options.onConfigure', onConfigure)
  checkNunjucksInternals(nunjucks)
  // Serves the app's own code when it uses the base environment directly, as an extension may.
  const defaultLoader = {
    getSource (reference: string) {
      const name = resolveName(reference, '.', extension)
      return { src: new TemplateLoader(setup, []).readText(name), path: name, noCache: true }
    }
  }
  const base = new nunjucks.Environment([defaultLoader], options)
  if (typeof onConfigure === 'function') onConfigure(base)

  function findSource (loader: TemplateLoader, { reference, from, mayBeMissing }: TemplateRequest): TemplateSource {
    const name = resolveName(reference, isRelative(reference) ? getFolder(from) : '.', extension)
    return mayBeMissing && !loader.getOrCreate('exists', name, () => loader.has(name)) ? { raw: '' } : { name }
  }

  function compile (loader: TemplateLoader, source: TemplateSource): Template {
    return getCompiled(loader, source, (text) => new nunjucks.Template(text, base, source.name, true))
  }

  return {
    extension,
    async render (source, context, { loader, locals }) {
      // Nunjucks keeps only the message of an error, so remember ours, and throw it in place of Nunjucks's.
      let failure: TenancyError | undefined
      function rememberFailure<T> (work: () => T): T {
        try {
          return work()
        } catch (error) {
          if (error instanceof TenancyError) failure = error
          throw error
        }
      }
      const helpers = Object.entries(locals.helpers).map(([name, helper]) => [
        name,
        (...args: unknown[]) => rememberFailure(() => helper(...args.map(stripKeywordsFlag)))
      ])
      const globals = { ...locals.values, ...Object.fromEntries(helpers) }
      const load = (request: TemplateRequest): Template =>
        rememberFailure(() => compile(loader, findSource(loader, request)))
      const bind = deriveEnvironment(nunjucks, base, globals, load)

      return await new Promise((resolve, reject) => bind(compile(loader, source)).render(context, (error, html) => {
        if (error === null || error === undefined) resolve(html ?? '')
        else reject(failure !== undefined && String(error).includes(failure.message) ? failure : error)
      }))
    }
  }
}
