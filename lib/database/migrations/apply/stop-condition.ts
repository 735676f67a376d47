/** Says when a rollout must not start on any further tenant: after an abort, or after too many failures. */
export class StopCondition {
  readonly signal: AbortSignal | undefined
  readonly #maxFailures: number
  readonly #failed = new Set<string | null>()

  constructor (signal?: AbortSignal, maxFailures: number = Infinity) {
    this.signal = signal
    this.#maxFailures = maxFailures
  }

  get isMet (): boolean {
    return this.signal?.aborted === true || this.#failed.size >= this.#maxFailures
  }

  /** A tenant counts once, however often it is recorded. */
  recordFailure (tenantId: string | null): void {
    this.#failed.add(tenantId)
  }
}
