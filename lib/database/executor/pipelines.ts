// Lets the quick reads that different tenants start in one iteration of the event loop share a connection and a write
// to its socket. docs/internals/connections.md has the rules.
//
// The first read acquires the connection and opens the pipeline. It is sent last, and runs like any other statement.
// The reads that join are sent ahead of it, under limits with which Postgres stops any that would hold up the rest.
import { performance } from 'node:perf_hooks'
import { setImmediate } from 'node:timers'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import type { Connection } from '../pool/connection.js'
import type { Requester } from '../pool/fair-shares.js'
import type { Binding } from './bindings.js'
import { ReadProfiles } from './quick-reads.js'

/** A longer pipeline saves little more, and one Postgres process would do work that several could share. */
const MAX_STATEMENTS = 8
/** The time that Postgres takes to receive a statement's parameters is not under any limit. */
const MAX_PARAMETER_LENGTH = 8000
/** For how long a tenant joins no pipeline after one of its reads has failed in one. */
const EXCLUDED_MS = 30_000

export class Pipeline {
  readonly connection: Connection
  /** Resolves when the read that opened the pipeline is to be sent. */
  readonly openerTurn: Promise<void>
  readonly #opener: Binding
  readonly #requesters: Requester[]
  #joinersTurn: Promise<void> | undefined
  #startJoiners: (() => void) | undefined
  #startOpener: (() => void) | undefined

  constructor (opener: Binding, connection: Connection) {
    this.connection = connection
    this.#opener = opener
    this.#requesters = [opener.requester]
    this.openerTurn = new Promise((resolve) => { this.#startOpener = resolve })
  }

  /** The time limits must be equal, because all statements on a connection share its watchdog. */
  accepts ({ server, database, timeout, requester }: Binding): boolean {
    const opener = this.#opener
    const isAlike = server === opener.server && database === opener.database && timeout === opener.timeout
    return isAlike && this.#startOpener !== undefined && !this.#requesters.includes(requester)
  }

  /** Resolves when the read is to be sent. */
  join (requester: Requester): Promise<void> {
    this.#joinersTurn ??= new Promise((resolve) => { this.#startJoiners = resolve })
    if (this.#requesters.push(requester) === MAX_STATEMENTS) this.send()
    return this.#joinersTurn
  }

  send (): void {
    this.#startJoiners?.()
    this.#startOpener?.()
    this.#startOpener = undefined
  }
}

export class Pipelines {
  readonly profiles: ReadProfiles = new ReadProfiles()
  /** Those that were opened in this iteration of the event loop. */
  #opened: Pipeline[] = []
  readonly #excludedUntil = new WeakMap<TenantHandle, number>()

  open (binding: Binding, connection: Connection): Pipeline {
    const pipeline = new Pipeline(binding, connection)
    if (this.#opened.push(pipeline) === 1) setImmediate(this.#sendAll)
    return pipeline
  }

  /** Returns a pipeline that a quick read with these parameters may join. */
  find (binding: Binding, params: readonly unknown[]): Pipeline | undefined {
    const preferred = binding.affinity?.preferred
    if (binding.affinity !== undefined && preferred === undefined) return undefined
    const pipeline = this.#opened.findLast((each) =>
      (preferred === undefined || each.connection === preferred) && each.accepts(binding))
    return pipeline !== undefined && areSmall(params) && !this.#isExcluded(binding) ? pipeline : undefined
  }

  /** The same statement may be quick for most tenants, and slow for one that has more rows. */
  exclude ({ handle }: Binding): void {
    if (handle !== null) this.#excludedUntil.set(handle, performance.now() + EXCLUDED_MS)
  }

  #isExcluded ({ handle }: Binding): boolean {
    const until = handle === null ? Infinity : this.#excludedUntil.get(handle)
    return until !== undefined && until > performance.now()
  }

  readonly #sendAll = (): void => {
    for (const pipeline of this.#opened) pipeline.send()
    this.#opened = []
  }
}

function areSmall (params: readonly unknown[]): boolean {
  let length = 0
  for (const value of params) {
    if (typeof value === 'object' && value !== null) return false
    length += typeof value === 'string' ? value.length : 1
  }
  return length <= MAX_PARAMETER_LENGTH
}
