import type { Sabotage } from './options.js'

export const DOMAIN = 'drill.test'
export const QUEUE = 'receipts'
/** Stands for a login: the id of the tenant that the client belongs to. */
export const CREDENTIAL = 'x-member-of'
/** A number for each request, so that a process can say which it accepted. */
export const REQUEST_ID = 'x-drill-request'
export const PROJECTS = 3

/** What each noisy tenant does in each process, and the plan that one of them has. */
export const NOISE = {
  transactions: 10,
  jobs: 2500,
  jobName: 'noise',
  jobMs: 100,
  /** The start of the id of a tenant that has the plan. */
  limitedPrefix: 'limited-',
  jobConcurrency: 2,
  quota: 100
} as const

export const MODES = ['row', 'schema', 'database'] as const
export type Mode = typeof MODES[number]

export const SERVERS = ['default', 'second'] as const
export type ServerName = typeof SERVERS[number]

/** The target of a move. */
export interface Place { readonly isolation: Mode, readonly server: ServerName }

export type MoveStep =
  'checking' | 'creating' | 'copying' | 'catching-up' | 'verifying' | 'pausing' | 'switching' | 'cleaning'

/** A point in a move: so long after the step has begun. */
export interface Moment { readonly step: MoveStep, readonly afterMs: number }

/** `notes` is private, `customers` is shared in a family, and `tasks` is scoped by a project. */
export const TABLES = ['notes', 'customers', 'tasks'] as const
export type Table = typeof TABLES[number]
/** `events` has no key, so Postgres would accept a row twice. It is also the table with updates and deletes. */
export const ALL_TABLES = [...TABLES, 'events'] as const

/** In the order in which an event gets them. An update adds 1 to the column `updates`. */
export const EVENT_ACTIONS = ['insert', 'update', 'delete'] as const
export type EventAction = typeof EVENT_ACTIONS[number]

/** Every tenant counts its keys from 1, so all hold different values under the same keys. */
export interface Entry { key: number, value: string }

export type Operation =
  | { kind: 'read', table: Table, key: number, project: number }
  | { kind: 'write', table: Table, entry: Entry }
  | { kind: 'transaction', entries: [Entry, Entry], commit: boolean }
  | { kind: 'event', action: EventAction, entry: Entry }
  | { kind: 'release read' }
  | { kind: 'cache get', key: number }
  | { kind: 'cache set' | 'cache load' | 'job', entry: Entry }

/** The values that each operation saw. The first that fails ends the request. */
export interface Results { seen: string[][], error?: { code: string, status: number } }

/** A version of the app. Each adds a shared table and a column of `notes`, which its requests read. */
export interface Release {
  readonly number: number
  /** Holds the two folders of migrations. */
  readonly folder: string
  readonly migrations: string
  readonly sharedMigrations: string
}

export interface AppConfig {
  /** What Postgres knows this process by. */
  readonly name: string
  readonly databaseUrl: string
  readonly secondDatabaseUrl: string
  readonly redisUrl: string
  readonly release: Release
  /** Like the command line, such a process runs no worker. */
  readonly isCommand: boolean
  readonly files: string
  readonly sabotage: readonly Sabotage[]
}

export interface AppReading {
  /** Requests whose client left before the answer. */
  aborted: number
  /** When the latest job that has finished began. */
  workedAt: number
  release: number
  /** How often requests have read the release's own table and column. */
  releaseReads: number
}

/** What a process says after SIGTERM, once `app.close()` has resolved. */
export interface ShutdownReport {
  /** The ids of the latest requests that reached its first hook. */
  readonly accepted: readonly number[]
  /** How many handlers of operations were running at the signal. */
  readonly inProgress: number
  /** Of the handlers that failed after the signal. */
  readonly errors: readonly string[]
}

/** What a process tells the drill of the work that it is to be killed in. */
export type Progress = 'begun' | 'held' | 'migrated'

export const valueOf = (tenantId: string, key: number): string => `${tenantId}/${key}`
export const ownerOf = (value: string): string => value.slice(0, value.indexOf('/'))
export const releaseTable = (release: number): string => `plans_${release}`
export const releaseColumn = (release: number): string => `release_${release}`
export const projectOf = (key: number): number => 1 + key % PROJECTS
/** From a few bytes to about 100 kB. */
export const fileOf = (tenantId: string, key: number): string =>
  `${valueOf(tenantId, key)}\n`.repeat(2 + (key % 20) ** 3)
