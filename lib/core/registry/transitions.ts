import { TenancyError } from '../../shared/errors.js'
import type { TenantStatus } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import { readBookkeeping, toTenant, withBookkeeping, type MaintenanceState } from './record.js'
import type { TenantRecord } from './store.js'

const CURES: Partial<Record<TenantRecord['status'], string>> = {
  provisioning: 'provision', suspended: 'activate', deleted: 'restore'
}

function assertStatus (record: TenantRecord, allowed: readonly TenantStatus[]): void {
  if (allowed.some((status) => status === record.status)) return
  throw new TenancyError(
    'CONFLICT',
    `The tenant ${quote(record.id)} is ${record.status}. Call ${CURES[record.status]}() first`
  )
}

function moveTo (record: TenantRecord, status: 'active' | 'suspended'): TenantRecord {
  assertStatus(record, ['active', 'maintenance', 'suspended'])
  return record.status === status ? record : withBookkeeping({ ...record, status }, { maintenance: undefined })
}

export const toSuspended = (record: TenantRecord): TenantRecord => moveTo(record, 'suspended')
export const toActive = (record: TenantRecord): TenantRecord => moveTo(record, 'active')

/** A suspended tenant cannot enter maintenance, because ending the maintenance would then lift the suspension. */
export function toMaintenance (record: TenantRecord, maintenance: MaintenanceState): TenantRecord {
  assertStatus(record, ['active', 'maintenance'])
  return withBookkeeping({ ...record, status: 'maintenance' }, { maintenance })
}

export function toDeleted (record: TenantRecord): TenantRecord {
  if (record.status === 'deleted') return record
  return withBookkeeping({ ...record, status: 'deleted' }, { statusBeforeDelete: toTenant(record).status })
}

export function toRestored (record: TenantRecord): TenantRecord {
  if (record.status !== 'deleted') return record
  const { statusBeforeDelete = 'active' } = readBookkeeping(record)
  return withBookkeeping({ ...record, status: statusBeforeDelete }, { statusBeforeDelete: undefined })
}
