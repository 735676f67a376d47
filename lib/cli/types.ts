import type { Tenancy } from '../core/tenancy.js'
import type { Tenant } from '../shared/tenant.js'
import type { OptionName, Options } from './options.js'
import type { RouteList } from './route-list.js'

/** How a command ended, for programs and for people. */
export interface Outcome {
  readonly code: number
  readonly json: unknown
  readonly lines: readonly string[]
  /** Its lines go to stderr. */
  readonly isError?: boolean
}

export interface Context {
  readonly tenancy: Tenancy
  readonly args: readonly string[]
  readonly options: Options
  /** Aborts at the first Ctrl-C. */
  readonly signal: AbortSignal
  routesOf (tenant: Tenant | undefined): ReturnType<RouteList['of']>
  warn (text: string): void
  progress (done: number, total: number): void
  /** Shows the plan, and throws unless the operator agrees to it. */
  confirm (plan: readonly string[]): Promise<void>
}

export interface Command {
  /** One or two words. */
  readonly name: string
  /** `TENANT...` stands for names, which `--tenants` may give too. */
  readonly args: readonly string[]
  readonly summary: string
  readonly options: readonly OptionName[]
  /** Whether it changes tenants' records. */
  readonly writes?: boolean
  run (context: Context): Promise<Outcome>
}

/** From the app's process to the one that has the terminal. */
export type Report =
  | { readonly type: 'warning', readonly text: string }
  | { readonly type: 'progress', readonly done: number, readonly total: number }
  | { readonly type: 'plan', readonly lines: readonly string[] }
  | { readonly type: 'outcome', readonly outcome: Outcome }

/** The other way. */
export type Order = 'abort' | 'yes' | 'no' | 'no-terminal'
