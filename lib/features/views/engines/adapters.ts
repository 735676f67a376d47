import { ejsEngine } from './ejs.js'
import { etaEngine } from './eta.js'
import { handlebarsEngine } from './handlebars.js'
import { liquidEngine } from './liquid.js'
import { nunjucksEngine } from './nunjucks.js'
import { pugEngine } from './pug.js'

export const ADAPTERS = {
  ejs: ejsEngine,
  eta: etaEngine,
  handlebars: handlebarsEngine,
  liquid: liquidEngine,
  nunjucks: nunjucksEngine,
  pug: pugEngine
} as const

export type EngineName = keyof typeof ADAPTERS
