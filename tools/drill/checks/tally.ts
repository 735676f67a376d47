export const VERDICTS = {
  leak: 'Values seen by the wrong tenant',
  loss: 'Acknowledged writes lost, or writes torn',
  double: 'Writes applied twice',
  hang: 'Requests that hung',
  crash: 'Crashes that the drill did not cause',
  budget: 'Samples over the connection budget',
  noise: 'Quiet tenants held up by noisy ones',
  limit: 'Limits that were passed, and usage that was miscounted',
  recovery: 'Late returns of service',
  failure: 'Failures that the fault does not excuse',
  readiness: 'Readiness checks that said up while writes were refused',
  doctor: 'Problems that doctor() found',
  leftover: 'Objects and data that moves left behind',
  proof: 'Faults or checks that did not go as planned'
} as const
export type Verdict = keyof typeof VERDICTS

export class Counts<Name extends string = string> extends Map<Name, number> {
  add (name: Name, count: number = 1): void {
    this.set(name, (this.get(name) ?? 0) + count)
  }

  total (): number {
    return [...this.values()].reduce((sum, count) => sum + count, 0)
  }
}

export interface Finding {
  readonly verdict: Verdict
  readonly subject: string
  readonly first: string
  count: number
}

/** The result of a request that read from an old primary. */
export const STALE_READ = 'stale read'

export interface Failure {
  readonly requestId: number
  /** The name of the process that the request was sent to. */
  readonly process: string
  readonly sentAt: number
  readonly at: number
  readonly result: string
  /** The HTTP status of the error, if there was an answer. */
  readonly status: number | undefined
}

/** All that a run has counted. */
export class Tally {
  requests = 0
  slowestMs = 0
  /** While an old primary can still answer, a read that misses a write is a failed request, and not a loss. */
  mayBeStale = false
  /** Operations that succeeded and were checked, by kind. */
  readonly done = new Counts()
  readonly results = new Counts()
  /** What the checks had to look at. */
  readonly checked = new Counts<
    'values in answers' | 'values of relatives' | 'rows' | 'events' | 'files' | 'jobs' | 'connection samples'
  >()

  readonly findings = new Map<string, Finding>()
  #failures: Failure[] = []

  find (verdict: Verdict, subject: string, example: string): void {
    const key = `${verdict} ${subject}`
    const finding = this.findings.get(key) ?? { verdict, subject, first: example, count: 0 }
    finding.count++
    this.findings.set(key, finding)
  }

  /** A request failed. That is as it should be during a fault, and counts against the recovery after one. */
  fail (failure: Omit<Failure, 'at'>): void {
    this.#failures.push({ ...failure, at: performance.now() })
  }

  takeFailures (): Failure[] {
    return this.#failures.splice(0)
  }
}
