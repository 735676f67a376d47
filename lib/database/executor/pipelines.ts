// Lets the quick reads that different tenants start in one iteration of the event loop share a connection and a write
// to its socket. docs/internals/connections.md has the rules.
//
// The opener is the first read, which acquires the connection. It is sent last, and runs like any other statement.
// The joiners are the later reads. They are sent ahead of the opener, with a short statement timeout.
import { setImmediate } from 'node:timers'
import type { Connection } from '../pool/connection.js'
import type { Requester } from '../pool/fair-shares.js'
import type { Binding } from './bindings.js'
import { PipelineExclusions } from './pipeline-exclusions.js'
import { ReadProfiles } from './quick-reads.js'

/** A longer pipeline saves little more, and one Postgres process would do work that several could share. */
const MAX_STATEMENTS = 8
/** The time that Postgres takes to receive a statement's parameters is not under any limit. */
const MAX_PARAMETER_LENGTH = 8000

export class Pipeline {
  readonly connection: Connection
  /** Resolves when the read that opened the pipeline is to be sent. */
  readonly openerTurn: Promise<void>
  readonly #opener: Binding
  readonly #requesters: Requester[]
  #unanswered = 0
  #joinersTurn: Promise<void> | undefined
  #startJoiners: (() => void) | undefined
  #startOpener: (() => void) | undefined
  #onAnswered: (() => void) | undefined

  constructor (opener: Binding, connection: Connection) {
    this.connection = connection
    this.#opener = opener
    this.#requesters = [opener.requester]
    this.openerTurn = new Promise((resolve) => { this.#startOpener = resolve })
  }

  /** The tenants' statement timeouts must be equal, because one timer decides when the server is taken for dead. */
  accepts ({ server, database, timeout, requester }: Binding): boolean {
    const opener = this.#opener
    const isAlike = server === opener.server && database === opener.database && timeout === opener.timeout
    return isAlike && this.#requesters.length < MAX_STATEMENTS && !this.#requesters.includes(requester)
  }

  /** Resolves when the read is to be sent. The caller must await it at once, and call `leave` in the end. */
  join (requester: Requester): Promise<void> {
    this.#unanswered++
    this.#joinersTurn ??= new Promise((resolve) => { this.#startJoiners = resolve })
    // A full pipeline is sent a microtask later. This joiner has not awaited its turn yet, and would follow the opener.
    if (this.#requesters.push(requester) === MAX_STATEMENTS) Promise.resolve().then(() => this.send())
    return this.#joinersTurn
  }

  leave (): void {
    if (--this.#unanswered === 0) this.#onAnswered?.()
  }

  /** For an opener that has failed, perhaps before it was sent. Its connection is not free until this resolves. */
  async waitForJoiners (): Promise<void> {
    if (this.#unanswered > 0) await new Promise<void>((resolve) => { this.#onAnswered = resolve })
  }

  /** Promises call back in the order in which they were resolved, so each joiner sends before the opener does. */
  send (): void {
    this.#startJoiners?.()
    this.#startOpener?.()
  }
}

export class Pipelines {
  readonly profiles: ReadProfiles = new ReadProfiles()
  readonly exclusions: PipelineExclusions = new PipelineExclusions()
  /** Those that were opened in this iteration of the event loop. */
  #opened: Pipeline[] = []

  open (binding: Binding, connection: Connection): Pipeline {
    const pipeline = new Pipeline(binding, connection)
    if (this.#opened.push(pipeline) === 1) setImmediate(this.#sendAll)
    return pipeline
  }

  /** Returns a pipeline that a quick read with these parameters may join. */
  find (binding: Binding, params: readonly unknown[]): Pipeline | undefined {
    const { affinity, handle } = binding
    const preferred = affinity?.preferred
    if (handle === null || (affinity !== undefined && preferred === undefined)) return undefined
    const pipeline = this.#opened.findLast((each) =>
      (preferred === undefined || each.connection === preferred) && each.accepts(binding))
    return pipeline !== undefined && areSmall(params) && !this.exclusions.has(handle) ? pipeline : undefined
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
