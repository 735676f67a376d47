import { EVENT_ACTIONS, type EventAction } from '../protocol.js'
import type { Random } from '../random.js'

/** How many of `EVENT_ACTIONS` have been sent for an event, and how many of those were acknowledged. */
export interface EventState { sent: number, acknowledged: number }

/** One tenant's events. Each gets each action at most once, and only after the one before was acknowledged. */
export class Events {
  readonly states = new Map<number, EventState>()
  /** The keys of the events that can take their next action. */
  readonly #ready: number[] = []

  /** Half of the actions add an event, so that events of every state remain. */
  send (random: Random): { action: EventAction, key: number } {
    const [isNew, index] = [random.percent(50), random.below(this.#ready.length)]
    const key = (isNew ? undefined : this.#ready.splice(index, 1)[0]) ?? this.states.size + 1
    const state = this.states.get(key) ?? { sent: 0, acknowledged: 0 }
    this.states.set(key, state)
    return { action: EVENT_ACTIONS[state.sent++] as EventAction, key }
  }

  acknowledge (key: number): void {
    const state = this.states.get(key) as EventState
    if (++state.acknowledged < EVENT_ACTIONS.length) this.#ready.push(key)
  }
}
