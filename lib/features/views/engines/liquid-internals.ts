// The undocumented behaviour of LiquidJS that we rely on:
// - An instance reads its `options`, `filters` and `parser` only through `this`, so an object that inherits from the
//   app's instance can have its own.
// - `options` holds the normalised options, in which `partials` and `layouts` are arrays.
// - `parser`, which is deprecated, is bound to one instance, and its constructor takes that instance.
import type { TemplateData } from './engine.js'
import { assertSupported } from './unsupported.js'

export interface Liquid {
  options: { extname: string, globals: object, partials: string[], layouts: string[], templates?: unknown }
  filters: TemplateData
  parser: object
  parse (text: string, name?: string): object
  parseFileSync (name: string): object
  evalValueSync (expression: string, context: TemplateData): unknown
  render (template: object, context: TemplateData, options: { globals: object }): Promise<string>
  registerFilter: unknown
}

/**
 * Returns an object that inherits from the app's instance. `options` override the app's, and must be in normalised
 * form. `filters` are added unless the app has filters with the same names.
 */
export function deriveLiquid (liquid: Liquid, options: object, filters: TemplateData): Liquid {
  const derived = Object.assign(Object.create(liquid) as Liquid, {
    options: { ...liquid.options, ...options },
    filters: Object.assign(Object.create(null) as TemplateData, filters, liquid.filters)
  })
  const Parser = liquid.parser.constructor as new (liquid: Liquid) => object
  derived.parser = new Parser(derived)
  return derived
}

/** Checks that a derived instance uses its own file system, cache and filters. */
export function checkLiquidInternals (liquid: Liquid): void {
  assertSupported({ name: 'liquidjs', major: 10 }, () => {
    const used = new Set<string>()
    const record = <T>(part: string, result: T) => (): T => {
      used.add(part)
      return result
    }
    const fs = {
      sep: '/',
      dirname: () => '.',
      resolve: () => 'probe',
      exists: async () => true,
      existsSync: () => true,
      readFile: async () => '',
      readFileSync: record('fs', '')
    }
    const cache = { read: record('cache', undefined), write () {}, remove () {} }
    const derived = deriveLiquid(liquid, { root: ['.'], fs, cache }, { tenancyProbe: record('filters', '') })
    derived.parseFileSync('probe')
    derived.evalValueSync('1 | tenancyProbe', {})
    return used.size === 3 && Array.isArray(liquid.options.partials) && Array.isArray(liquid.options.layouts)
  })
}
