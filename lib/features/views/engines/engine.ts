import path from 'node:path'
import { option } from '../../../shared/checks.js'
import { TenancyError } from '../../../shared/errors.js'
import type { Chain, Roots } from '../template-loader.js'
import type { Locals } from '../locals.js'

export type Context = Record<string, unknown>

export type Source =
  { readonly name: string; readonly raw?: undefined } | { readonly name?: undefined; readonly raw: string }

/** One render. The chain is shared by tenants with the same folders, so nothing from `locals` may be kept in it. */
export interface Job {
  readonly chain: Chain
  readonly locals: Locals
  readonly async: boolean
}

export interface EngineSetup extends Roots {
  readonly engineName: string
  readonly engine: unknown
  readonly engineOptions: Readonly<Record<string, unknown>>
  readonly viewExt: string | undefined
}

export interface Engine {
  /** With its dot, for names that have none. */
  readonly extension: string
  render (source: Source, context: Context, job: Job): string | Promise<string>
}

export function compiled<T extends object> (
  chain: Chain,
  source: Source,
  compile: (text: string) => T,
  variant: string = ''
): T {
  return source.name === undefined
    ? chain.keep(`raw${variant}`, source.raw, () => compile(source.raw))
    : chain.keep(`file${variant}`, source.name, () => compile(chain.text(source.name)))
}

/** The app's data comes last, so a page that already passes a `url` of its own keeps it. */
export function withLocals (context: Context, { values, helpers }: Locals): Context {
  return { ...values, ...helpers, ...context }
}

export function engineWith<T> ({ engine, engineName }: EngineSetup, methods: Array<keyof T>, mustBe: string): T {
  if (methods.every((method) => typeof (engine as T | null)?.[method] === 'function')) return engine as T
  throw option.error(`The option engine.${engineName}`, mustBe, engine)
}

export function ownLookup (what: string): TenancyError {
  return new TenancyError(
    'BAD_OPTION',
    `${what} would find templates outside the tenant's, the owner's and the default folder. Remove it`
  )
}

/** An engine's own options for finding files may only repeat `root`. */
export function refuseLookups ({ engineOptions, root }: EngineSetup, names: readonly string[]): void {
  const isRoot = (value: unknown): boolean => typeof value === 'string' && path.resolve(value) === root
  const name = names.find((name) => engineOptions[name] !== undefined && ![engineOptions[name]].flat().every(isRoot))
  if (name !== undefined) throw ownLookup(`options.${name}`)
}

/** For engines that come as an instance, which already has its options. */
export function refuseOptions ({ engineOptions, engineName }: EngineSetup, allowed: readonly string[]): void {
  const name = Object.keys(engineOptions).find((name) => !allowed.includes(name) && engineOptions[name] !== undefined)
  if (name !== undefined) {
    throw new TenancyError(
      'BAD_OPTION',
      `options.${name} has no effect on ${engineName}. Configure the instance in the option engine`
    )
  }
}

/** Finds our coded error inside an engine's wrappers. */
export function unwrap (error: unknown, link: 'cause' | 'originalError'): unknown {
  let inner = error
  for (let depth = 0; inner instanceof Error && depth < 100; depth++) {
    if (inner instanceof TenancyError) return inner
    inner = Reflect.get(inner, link)
  }
  return error
}
