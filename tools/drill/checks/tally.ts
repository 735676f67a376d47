export const VERDICTS = {
  leak: 'Values seen by the wrong tenant',
  loss: 'Acknowledged writes lost, or writes torn',
  hang: 'Requests that hung',
  crash: 'Crashes that the drill did not cause',
  budget: 'Samples over the connection budget',
  recovery: 'Late returns of service',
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

export interface Failure {
  readonly sentAt: number
  readonly at: number
  readonly result: string
}

/** All that a run has counted. */
export class Tally {
  requests = 0
  slowestMs = 0
  /** Operations that succeeded and were checked, by kind. */
  readonly done = new Counts()
  readonly results = new Counts()
  /** What the checks had to look at. */
  readonly checked = new Counts<
    'values in answers' | 'values of relatives' | 'rows' | 'files' | 'jobs' | 'connection samples'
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
  fail (sentAt: number, result: string): void {
    this.#failures.push({ sentAt, at: performance.now(), result })
  }

  takeFailures (): Failure[] {
    return this.#failures.splice(0)
  }
}
