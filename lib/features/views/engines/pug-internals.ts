// The undocumented behaviour of Pug that we rely on: the option `plugins`, in which one plugin's `resolve` and `read`
// replace Pug's own lookup of includes and layouts.
import type { TemplateData } from './engine.js'
import { assertSupported } from './unsupported.js'

export interface Pug {
  compile (text: string, options: object): (context: TemplateData) => string
  compileClient: unknown
}

export interface PugLookup {
  /** Turns the reference after `include` or `extends` into a template's name. */
  resolve (reference: string, from: string | undefined): string
  read (name: string): Buffer
}

/** Whether one of the app's own Pug plugins replaces the lookup. */
export function isLookupPlugin (plugin: unknown): boolean {
  const { resolve, read } = Object(plugin) as Partial<PugLookup>
  return resolve !== undefined || read !== undefined
}

/** Returns the options with which `pug.compile()` uses the app's plugins, and gets every file from `lookup`. */
export function buildPluginOptions (plugins: readonly unknown[], lookup: PugLookup): object {
  return { plugins: [...plugins, lookup] }
}

/** Checks that an include is resolved and read by our plugin. */
export function checkPugInternals (pug: Pug): void {
  assertSupported({ name: 'pug', major: 3 }, () => {
    const options = buildPluginOptions([], {
      resolve: (reference, from) => `${from}-${reference}`,
      read: (name) => Buffer.from(`| ${name}`)
    })
    return pug.compile('include part.pug', { ...options, filename: 'page' })({}) === 'page-part.pug'
  })
}
