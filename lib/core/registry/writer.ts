import { TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { Change, ChangeFeed } from './change-feed.js'
import { CHANGE_EVENTS, type Events } from './events.js'
import { isPurged, readBookkeeping, toTenant } from './record.js'
import type { TenantRecord } from './store.js'
import type { StoreGateway } from './store-gateway.js'

type Edit = (record: TenantRecord) => TenantRecord

export function noSuchTenant (id: string): TenancyError {
  return new TenancyError('NOT_FOUND', `There is no tenant with the id ${quote(id)}`)
}

/** Makes every write to the store. After each write it updates this process's caches and emits the event. */
export class Writer {
  readonly #store: StoreGateway
  readonly #changeFeed: ChangeFeed
  readonly #events: Events

  constructor (store: StoreGateway, changeFeed: ChangeFeed, events: Events) {
    this.#store = store
    this.#changeFeed = changeFeed
    this.#events = events
  }

  async insert (record: TenantRecord): Promise<void> {
    await this.#writeAndNotify(
      record.id,
      'claimed',
      undefined,
      record.parentId,
      async (notice) => await this.#store.insert(record, notice)
    )
  }

  /**
   * Makes a change for a user and emits its event. Refused once a purge has begun. If `edit` returns the record that it
   * was given, nothing is written.
   */
  async edit (id: string, change: Change, edit: Edit, newParentId: string | null = null): Promise<Tenant> {
    let previous: TenantRecord | undefined
    const record = await this.write(id, change, undefined, (current) => {
      previous = undefined
      if (isPurged(current)) throw noSuchTenant(id)
      if (readBookkeeping(current).purging === true) {
        throw new TenancyError(
          'CONFLICT',
          `The purge of the tenant ${quote(id)} has begun. Call purge() again to finish it`
        )
      }
      const next = edit(current)
      if (next === current) return current
      previous = current
      return { ...next, updatedAt: new Date().toISOString() }
    }, newParentId)
    const tenant = toTenant(record)
    const event = CHANGE_EVENTS.find((name) => name === change)
    if (previous !== undefined && event !== undefined) {
      this.#events.emit(event, { tenant, previous: toTenant(previous), remote: false })
    }
    return tenant
  }

  /**
   * Writes and notifies other processes, but emits no event. `newParentId` is the parent that the edit sets, if any.
   */
  async write (
    id: string,
    change: Change,
    incarnation: string | undefined,
    edit: Edit,
    newParentId: string | null = null
  ): Promise<TenantRecord> {
    const record = await this.#writeAndNotify(
      id,
      change,
      incarnation,
      newParentId,
      async (notice) => await this.#store.update(id, edit, notice)
    )
    if (record === null) throw noSuchTenant(id)
    return record
  }

  /** Changes only the bookkeeping, so other processes are not notified. */
  async note (id: string, edit: Edit): Promise<TenantRecord> {
    const record = await this.#store.update(id, edit)
    if (record === null) throw noSuchTenant(id)
    return record
  }

  async remove (record: TenantRecord, change: Change): Promise<void> {
    await this.#writeAndNotify(
      record.id,
      change,
      readBookkeeping(record).incarnation,
      null,
      async (notice) => await this.#store.remove(record.id, notice)
    )
  }

  async #writeAndNotify<T>(
    id: string,
    change: Change,
    incarnation: string | undefined,
    newParentId: string | null,
    write: (notice: string) => Promise<T>
  ): Promise<T> {
    try {
      const result = await write(this.#changeFeed.encodeNotice(change, incarnation, newParentId))
      this.#changeFeed.apply(id, change, incarnation, newParentId)
      return result
    } catch (error) {
      // A write that timed out may still have happened.
      if (error instanceof TenancyError && error.statusCode === 503) this.#changeFeed.apply(id, 'updated')
      throw error
    }
  }
}
