import type { TenantKey } from '../../shared/tenant.js'
import type { HealthCheck } from '../monitoring/health-probe.js'
import { StoreTimeout, type StoreGateway } from './store-gateway.js'

/**
 * The check looks up a slug, because an app's own store may reject an id of the wrong type. The result does not matter.
 */
const KEY = Object.freeze({ by: 'slug', value: 'readiness-check' })

/** The built-in stores fail this one lookup while their server refuses writes. */
export const isReadinessKey = (key: TenantKey): boolean => key === KEY

/**
 * Bypasses the lookup cache and its queue. If the check is late while other calls succeed, the store counts as busy.
 */
export function checkStoreHealth (store: StoreGateway, timeout: number): HealthCheck {
  const before = store.answers
  let isLate = true
  const answer = store.find(KEY, timeout).catch((error: unknown) => {
    isLate = error instanceof Error && error.cause instanceof StoreTimeout
    throw error
  })
  return { response: answer, isBusy: () => isLate && store.answers > before }
}
