/** Merge your own fields into this interface to type `tenant.data`. */
export interface TenantData {
  [key: string]: unknown
}

/** Merge `exactData: true` into this interface to allow only the keys that you have declared in `TenantData`. */
export interface TenancyTypes {}

type DeclaredData = { [Key in keyof TenantData as string extends Key ? never : Key]: TenantData[Key] }

/** `TenantData`, without its index signature if the app has asked for that. */
export type AppTenantData = TenancyTypes extends { exactData: true } ? DeclaredData : TenantData

export const STATUSES = ['provisioning', 'active', 'maintenance', 'suspended', 'deleted'] as const

export type TenantStatus = typeof STATUSES[number]

/** An integer is accepted wherever an id is, and stands for its decimal digits. */
export type TenantId = string | number | bigint

/** A deeply frozen JSON record. */
export interface Tenant {
  /** Never changes. Use it as the key of anything that you store about the tenant. */
  readonly id: string
  /** One lower-case DNS label. It can change, and can later belong to someone else. */
  readonly slug: string
  /** The first domain is the primary one. */
  readonly domains: readonly string[]
  readonly status: TenantStatus
  readonly type: string | null
  readonly parentId: string | null
  readonly sharing: string
  readonly data: Readonly<AppTenantData>
  /** ISO 8601, or `null` from a store that keeps no timestamps. */
  readonly createdAt: string | null
  readonly updatedAt: string | null
}

/** What a tenant is looked up by. Slugs and domains are in lower-case ASCII by the time a store sees them. */
export interface TenantKey {
  readonly by: 'id' | 'slug' | 'domain'
  readonly value: string
}
