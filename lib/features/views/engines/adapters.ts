import { createEjsEngine } from './ejs.js'
import { createEtaEngine } from './eta.js'
import { createHandlebarsEngine } from './handlebars.js'
import { createLiquidEngine } from './liquid.js'
import { createNunjucksEngine } from './nunjucks.js'
import { createPugEngine } from './pug.js'

/**
 * The supported template engines, by their key in the option `engine`. Each adapter makes its engine load templates,
 * includes and layouts through a `TemplateLoader`.
 */
export const ADAPTERS = {
  ejs: createEjsEngine,
  eta: createEtaEngine,
  handlebars: createHandlebarsEngine,
  liquid: createLiquidEngine,
  nunjucks: createNunjucksEngine,
  pug: createPugEngine
} as const

export type EngineName = keyof typeof ADAPTERS
