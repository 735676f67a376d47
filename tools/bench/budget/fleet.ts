export const DATABASES = 200

const weights = Array.from({ length: DATABASES }, (_, rank) => 1 / (rank + 1))
const total = weights.reduce((sum, weight) => sum + weight)

/** Zipf's law: the tenant of rank n gets 1/n of the first one's traffic, so the busiest twenty get 61%. */
export function skewedTenantAt (turn: number): number {
  // A hash of the turn, so that every contender meets the same tenants, in no regular order.
  let hash = Math.imul(turn ^ turn >>> 16, 0x45d9f3b)
  hash = Math.imul(hash ^ hash >>> 16, 0x45d9f3b)
  let left = ((hash ^ hash >>> 16) >>> 0) / 2 ** 32 * total
  return Math.max(0, weights.findIndex((weight) => (left -= weight) < 0))
}
