export const TENANTS = 10_000
export const CENTRAL_DOMAIN = 'bench.test'

export const idOf = (index: number): string => `id-${String(index).padStart(5, '0')}`
export const slugOf = (index: number): string => `t${index}`
export const hostOf = (index: number): string => `${slugOf(index)}.${CENTRAL_DOMAIN}`
