// Validates the template options of the views plugin.
import path from 'node:path'
import { isObject, option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { isFolder, toRealPath } from './disk.js'
import { ADAPTERS, type EngineName } from './engines/adapters.js'
import type { TemplateRoots } from './template-loader.js'
import { parseName } from './template-names.js'
import type { TenantViewsOptions } from './types.js'

/** The options that mean something only with an engine. */
export const TEMPLATE_OPTIONS = [
  'engine',
  'root',
  'tenantRoot',
  'layout',
  'viewExt',
  'defaultContext',
  'options',
  'production',
  'charset',
  'maxCache'
] as const

const DEFAULT_MAX_CACHE = 500

export interface TemplateSettings extends TemplateRoots {
  readonly engineName: EngineName
  readonly engine: unknown
  readonly engineOptions: Readonly<Record<string, unknown>>
  /** Includes the leading dot. */
  readonly viewExt: string | undefined
  readonly layout: string | undefined
  readonly production: boolean
  readonly maxCache: number
  /** The options that are passed on to @fastify/view. */
  readonly delegated: object
}

function parseFolderOption (name: string, value: unknown): string {
  const folder = path.resolve(option.text(`The option ${name}`, value, 4096))
  if (!isFolder(folder)) throw option.error(`The option ${name}`, 'the path of a folder that exists', value)
  return folder
}

function parseTextOption (name: string, value: unknown, pattern: RegExp, mustBe: string): string | undefined {
  if (value === undefined) return undefined
  if (typeof value !== 'string' || !pattern.test(value.trim())) throw option.error(`The option ${name}`, mustBe, value)
  return value.trim()
}

function parseObjectOption (name: string, value: unknown): Record<string, unknown> {
  if (value !== undefined && !isObject(value)) throw option.error(`The option ${name}`, 'an object', value)
  return value ?? {}
}

async function loadEngine (value: unknown): Promise<{ engineName: EngineName, engine: unknown }> {
  option.keys('The option engine', value, Object.keys(ADAPTERS))
  const [entry, ...others] = Object.entries(value as object).filter(([, engine]) => engine !== undefined)
  if (entry === undefined || others.length > 0) {
    throw new TenancyError('BAD_OPTION', 'The option engine must hold exactly one engine, such as { ejs }')
  }
  const loaded = await entry[1] as { default?: unknown } | null
  return { engineName: entry[0] as EngineName, engine: loaded?.default ?? loaded }
}

/** Resolves to `undefined` if there is no engine, as in an app that uses only `siteRoutes()`. */
export async function parseTemplateSettings (options: TenantViewsOptions): Promise<TemplateSettings | undefined> {
  if (options.engine === undefined) {
    const stray = TEMPLATE_OPTIONS.find((name) => options[name] !== undefined)
    if (stray !== undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        `The option ${stray} needs the option engine. Add one, such as engine: { ejs }`
      )
    }
    return undefined
  }

  const engine = await loadEngine(options.engine)
  const root = parseFolderOption('root', options.root)
  const tenantRoot =
    options.tenantRoot === undefined ? path.join(root, 'tenants') : parseFolderOption('tenantRoot', options.tenantRoot)
  if (toRealPath(tenantRoot) === toRealPath(root)) {
    throw option.error('The option tenantRoot', 'another folder than root', options.tenantRoot)
  }
  const given = parseObjectOption('options', options.options)
  const { useHtmlMinifier, htmlMinifierOptions, pathsToExcludeHtmlMinifier, ...engineOptions } = given
  if (useHtmlMinifier !== undefined) {
    option.function('minify of options.useHtmlMinifier', (useHtmlMinifier as { minify?: unknown } | null)?.minify)
  }
  if (pathsToExcludeHtmlMinifier !== undefined) {
    option.array('options.pathsToExcludeHtmlMinifier', pathsToExcludeHtmlMinifier)
  }

  const viewExt = parseTextOption('viewExt', options.viewExt, /^\.?[\w-]+(?:\.[\w-]+)*$/, 'an extension such as "html"')
  const production = options.production ?? process.env.NODE_ENV === 'production'
  return {
    ...engine,
    root,
    tenantRoot,
    engineOptions,
    viewExt: viewExt?.replace(/^\.?/, '.'),
    layout: options.layout === undefined ? undefined : parseName('The option layout', options.layout, option),
    production: option.oneOf('The option production', production, [true, false]),
    maxCache: option.integer('The option maxCache', options.maxCache ?? DEFAULT_MAX_CACHE, 1),
    delegated: {
      charset: parseTextOption('charset', options.charset, /^[\w.:-]+$/, 'a name such as "utf-8"'),
      defaultContext: parseObjectOption('defaultContext', options.defaultContext),
      options: { useHtmlMinifier, htmlMinifierOptions, pathsToExcludeHtmlMinifier }
    }
  }
}
