// A statement can be quick for most tenants, and slow for one that has more rows. This keeps such a tenant out of
// pipelines, where other tenants would wait behind it.
import { performance } from 'node:perf_hooks'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import type { ReadProfile } from './quick-reads.js'

const EXCLUDED_MS = 30_000
const TIME_ONE_IN = 16
const SLOW_MS = 2
/** One slow run may only mean that the server was busy. */
const SLOW_RUNS_IN_A_ROW = 3

export class PipelineExclusions {
  readonly #excludedUntil = new WeakMap<TenantHandle, number>()
  /** The statement whose last timed runs were slow for the tenant. Each of its next runs is timed. */
  readonly #suspects = new WeakMap<TenantHandle, { profile: ReadProfile, slowRuns: number }>()

  has (handle: TenantHandle): boolean {
    const until = this.#excludedUntil.get(handle)
    return until !== undefined && until > performance.now()
  }

  add (handle: TenantHandle): void {
    this.#excludedUntil.set(handle, performance.now() + EXCLUDED_MS)
  }

  /** The choice is random, because a fixed rhythm could always miss the same tenant. */
  shouldTime (handle: TenantHandle, profile: ReadProfile): boolean {
    return Math.random() * TIME_ONE_IN < 1 || this.#suspects.get(handle)?.profile === profile
  }

  recordTime (handle: TenantHandle, profile: ReadProfile, ms: number): void {
    const suspect = this.#suspects.get(handle)
    const earlierRuns = suspect?.profile === profile ? suspect.slowRuns : 0
    if (ms < SLOW_MS) {
      if (earlierRuns > 0) this.#suspects.delete(handle)
      return
    }
    this.#suspects.set(handle, { profile, slowRuns: earlierRuns + 1 })
    if (earlierRuns + 1 >= SLOW_RUNS_IN_A_ROW) this.add(handle)
  }
}
