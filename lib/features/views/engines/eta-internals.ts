// The undocumented behaviour of Eta that we rely on:
// - Its methods and its compiled templates reach the instance only through `this`, so an object that inherits from the
//   app's instance can have a lookup of its own.
// - With `config.cache` on, it asks `templatesSync` or `templatesAsync` for a template before it reads any file.
// - It passes the including template's path to `resolvePath`, as `options.filepath`.
import type { TemplateData } from './engine.js'
import { assertSupported } from './unsupported.js'

interface TemplateStore {
  get (key: string): object | undefined
}

export interface Eta {
  config: { defaultExtension?: string, tags: [open: string, close: string], parse: { raw: string } }
  templatesSync: TemplateStore
  templatesAsync: TemplateStore
  compile (text: string, options: { async: boolean }): object
  render (template: string | object, context: TemplateData): string
  renderAsync (template: string | object, context: TemplateData): Promise<string>
}

export interface EtaLookup {
  /** Turns the reference in an include or a layout into a template's name. */
  resolve (reference: string, from: string | undefined): string
  getTemplate (name: string, async: boolean): object
  readText (name: string): string
}

/** Returns an object that inherits from the app's instance, and gets every file's template from `lookup`. */
export function deriveEta (eta: Eta, lookup: EtaLookup): Eta {
  // Keys that start with "@" are templates from `loadTemplate()`. Files get "./", so that no file can pass for one.
  const wrapStore = (loaded: TemplateStore, async: boolean): TemplateStore => ({
    get: (key) => key.startsWith('@') ? loaded.get(key) : lookup.getTemplate(key.slice('./'.length), async)
  })
  return Object.assign(Object.create(eta) as Eta, {
    config: { ...eta.config, cache: true },
    templatesSync: wrapStore(eta.templatesSync, false),
    templatesAsync: wrapStore(eta.templatesAsync, true),
    resolvePath: (reference: string, options?: { filepath?: string }) =>
      `./${lookup.resolve(reference, options?.filepath)}`,
    readFile: lookup.readText
  })
}

/** Checks that a page and its include both come from the lookup of a derived instance. */
export function checkEtaInternals (eta: Eta): void {
  assertSupported({ name: 'eta', major: 4 }, () => {
    if (typeof eta.templatesSync.get !== 'function' || typeof eta.templatesAsync.get !== 'function') return false
    const { tags: [open, close], parse } = eta.config
    const page = `${open}${parse.raw} include('part') ${close}`
    const requested: string[] = []
    const derived = deriveEta(eta, {
      resolve: (reference, from) => from === undefined ? reference : `${reference} from ${from}`,
      getTemplate (name, async) {
        requested.push(name)
        return derived.compile(name === 'page' ? page : '', { async })
      },
      readText: () => ''
    })
    // The app's plugins and function header may expect a real page's data.
    Object.assign(derived.config, { plugins: [], functionHeader: '' })
    derived.render('page', {})
    return requested.join() === 'page,part from ./page'
  })
}
