import type { FastifyInstance } from 'fastify'
import type { Tenancy } from '../core/tenancy.js'
import type { Tenant } from '../shared/tenant.js'
import type { OptionName, Options } from './options.js'
import type { RouteList } from './route-list.js'

/** A command's result: its exit code, and its output both as JSON and as lines of text. */
export interface Outcome {
  readonly code: number
  readonly json: unknown
  readonly lines: readonly string[]
  /** If true, the lines go to stderr. */
  readonly isError?: boolean
}

/** What a command is given to run with. */
export interface CommandContext {
  /** The instance on which the core plugin is registered. */
  readonly app: FastifyInstance
  readonly tenancy: Tenancy
  readonly args: readonly string[]
  readonly options: Options
  /** Aborts at the first Ctrl-C. */
  readonly signal: AbortSignal
  listRoutes (tenant: Tenant | undefined): ReturnType<RouteList['list']>
  warn (text: string): void
  /** Masks the values of the secrets plugin. The outcome and the warnings are masked without it. */
  mask (text: string): string
  progress (done: number, total: number): void
  /** Says what a long command is doing. A new `step` starts a new line, and `amount` is updated in place. */
  activity (step: string, amount: string): void
  /** Shows the plan, and throws unless the operator agrees to it. */
  confirm (plan: readonly string[]): Promise<void>
}

export interface Command {
  /** One or two words. */
  readonly name: string
  /**
   * The placeholders of its arguments. `TENANT...` means any number of tenants, which `--tenants` may give too, and
   * `TABLE...` any number of tables.
   */
  readonly args: readonly string[]
  readonly summary: string
  readonly options: readonly OptionName[]
  /** Whether it changes tenants' records. */
  readonly writes?: boolean
  /** Whether the worker gets stdin and stdout for itself. */
  readonly readsStdin?: boolean
  /** What the first Ctrl-C does, if it does not let the tenants under way finish. */
  readonly onInterrupt?: string
  /** Is called before the app is loaded. If it resolves to an outcome, the app is not needed and `run` is skipped. */
  runWithoutApp? (context: Pick<CommandContext, 'args' | 'options' | 'warn'>): Promise<Outcome | undefined>
  run (context: CommandContext): Promise<Outcome>
}

/** A message from the worker, which runs the app, to the supervisor, which owns the terminal. */
export type WorkerMessage =
  | { readonly type: 'warning', readonly text: string }
  | { readonly type: 'progress', readonly done: number, readonly total: number }
  | { readonly type: 'activity', readonly step: string, readonly amount: string }
  | { readonly type: 'plan', readonly lines: readonly string[] }
  | { readonly type: 'outcome', readonly outcome: Outcome }

/** A message from the supervisor to the worker: an abort, or the answer to a `plan`. */
export type SupervisorMessage = 'abort' | 'yes' | 'no' | 'no-terminal'
