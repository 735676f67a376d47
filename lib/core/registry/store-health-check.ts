import type { HealthCheck } from '../monitoring/health-probe.js'
import { StoreTimeout, type StoreGateway } from './store-gateway.js'

/**
 * A slug, since a store of the app's own may choke on an id of the wrong type. Whether a tenant has it does not matter.
 */
const KEY = Object.freeze({ by: 'slug', value: 'readiness-check' })

/** It passes the lookup cache and its queue. A store that answers other calls meanwhile is only busy. */
export function checkStoreHealth (store: StoreGateway, timeout: number): HealthCheck {
  const before = store.answers
  let isLate = true
  const answer = store.find(KEY, timeout).catch((error: unknown) => {
    isLate = error instanceof Error && error.cause instanceof StoreTimeout
    throw error
  })
  return { response: answer, isBusy: () => isLate && store.answers > before }
}
