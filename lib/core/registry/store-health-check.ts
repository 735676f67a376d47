import type { Question } from '../monitoring/readiness.js'
import { Silence, type StoreGateway } from './store-gateway.js'

/** A slug, since a store of the app's own may choke on an id of the wrong type. Whether a tenant has it does not matter. */
const KEY = Object.freeze({ by: 'slug', value: 'readiness-check' })

/** It passes the lookup cache and its queue. A store that answers other calls meanwhile is only busy. */
export function askStore (store: StoreGateway, timeout: number): Question {
  const before = store.answers
  let isLate = true
  const answer = store.find(KEY, timeout).catch((error: unknown) => {
    isLate = error instanceof Error && error.cause instanceof Silence
    throw error
  })
  return { answer, isHeldUp: () => isLate && store.answers > before }
}
