// The interface that each template engine's adapter implements, and the helpers that the adapters share.
import path from 'node:path'
import { option } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import type { Locals } from '../locals.js'
import type { TemplateLoader, TemplateRoots } from '../template-loader.js'

export type TemplateData = Record<string, unknown>

/** A template's name, or its text. */
export type TemplateSource =
  { readonly name: string; readonly raw?: undefined } | { readonly name?: undefined; readonly raw: string }

/** The state of one render. Tenants with the same folders share the loader, so never cache `locals` in it. */
export interface RenderCall {
  readonly loader: TemplateLoader
  readonly locals: Locals
  readonly async: boolean
}

export interface EngineSetup extends TemplateRoots {
  readonly engineName: string
  readonly engine: unknown
  readonly engineOptions: Readonly<Record<string, unknown>>
  readonly viewExt: string | undefined
}

export interface Engine {
  /** The extension for names that have none, with its leading dot. */
  readonly extension: string
  render (source: TemplateSource, context: TemplateData, call: RenderCall): string | Promise<string>
}

/** Compiles a template once per loader. `variant` separates compilations of the same text, such as sync and async. */
export function getCompiled<T extends object> (
  loader: TemplateLoader,
  source: TemplateSource,
  compile: (text: string) => T,
  variant: string = ''
): T {
  return source.name === undefined
    ? loader.getOrCreate(`raw${variant}`, source.raw, () => compile(source.raw))
    : loader.getOrCreate(`file${variant}`, source.name, () => compile(loader.readText(source.name)))
}

/** The app's data overrides our locals, so a page that already passes a `url` of its own keeps it. */
export function mergeLocals (context: TemplateData, { values, helpers }: Locals): TemplateData {
  return { ...values, ...helpers, ...context }
}

/** Returns the configured engine, after checking by its methods that it is the library that its key names. */
export function requireEngine<T> ({ engine, engineName }: EngineSetup, methods: Array<keyof T>, mustBe: string): T {
  if (methods.every((method) => typeof (engine as T | null)?.[method] === 'function')) return engine as T
  throw option.error(`The option engine.${engineName}`, mustBe, engine)
}

export function customLookupError (what: string): TenancyError {
  return new TenancyError(
    'BAD_OPTION',
    `${what} would find templates outside the tenant's, the owner's and the default folder. Remove it`
  )
}

/** Refuses the engine's own options for finding files, unless they only repeat `root`. */
export function refuseLookups ({ engineOptions, root }: EngineSetup, names: readonly string[]): void {
  const isRoot = (value: unknown): boolean => typeof value === 'string' && path.resolve(value) === root
  const name = names.find((name) => engineOptions[name] !== undefined && ![engineOptions[name]].flat().every(isRoot))
  if (name !== undefined) throw customLookupError(`options.${name}`)
}

/** Refuses `options` for engines that are given as an instance, since the instance already has its configuration. */
export function refuseOptions ({ engineOptions, engineName }: EngineSetup, allowed: readonly string[]): void {
  const name = Object.keys(engineOptions).find((name) => !allowed.includes(name) && engineOptions[name] !== undefined)
  if (name !== undefined) {
    throw new TenancyError(
      'BAD_OPTION',
      `options.${name} has no effect on ${engineName}. Configure the instance in the option engine`
    )
  }
}

/** Returns the `TenancyError` that an engine has wrapped in its own errors, or else the error itself. */
export function unwrapError (error: unknown, link: 'cause' | 'originalError'): unknown {
  let inner = error
  for (let depth = 0; inner instanceof Error && depth < 100; depth++) {
    if (inner instanceof TenancyError) return inner
    inner = Reflect.get(inner, link)
  }
  return error
}
