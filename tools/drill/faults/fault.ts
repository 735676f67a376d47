import type { Counts, Failure, Tally } from '../checks/tally.js'
import type { Load } from '../load/load.js'
import type { Tenant } from '../load/tenant.js'
import { MODES, type Mode, type MoveStep } from '../protocol.js'
import type { Random } from '../random.js'
import type { Node, Rig } from '../rig/rig.js'

export interface Stage {
  readonly rig: Rig
  /** The tenants that the load visits. */
  readonly fleet: Tenant[]
  /** Of purged tenants, for new ones to take. */
  readonly freedSlugs: string[]
  /** How often each kind of move has been begun. */
  readonly moveCounts: Counts
  /** How long each step took in the latest move. */
  readonly moveStepsMs: Partial<Record<MoveStep, number>>
  readonly load: Load
  readonly tally: Tally
  readonly random: Random
}

export interface Landing {
  /** What shows that the fault landed. */
  readonly evidence: string
  /** Tenants that must be served again, beside the usual ones. */
  readonly touched?: readonly Tenant[]
  /** Whether the fault excuses a failed request. By default it excuses them all. */
  readonly mayFail?: (failure: Failure) => boolean
  /** Runs once service is back, since removing an old primary any sooner would help the app to leave it. */
  readonly cleanUp?: () => Promise<void>
}

/** Resolves at the moment that the fault ends, and throws if it did not land. Rounds count from 0. */
export type Fault = (stage: Stage, round: number) => Promise<Landing>

export function prove (condition: boolean, otherwise: string): void {
  if (!condition) throw new Error(otherwise)
}

export function modeOf (round: number): Mode {
  return MODES[(round + 1) % MODES.length] as Mode
}

export function shuffledNodes ({ rig: { nodes: [a, b] }, random }: Stage): [Node, Node] {
  return random.percent(50) ? [a, b] : [b, a]
}

/** One that never moves, and has no relatives, since closing a tenant hides its rows from them. */
export function pickTenant ({ fleet, random }: Stage, mode: Mode): Tenant {
  const related = fleet.flatMap(({ family }) => family.length > 1 ? family : [])
  return random.pick(fleet.filter((tenant) => tenant.mode === mode && !tenant.moves && !related.includes(tenant)))
}
