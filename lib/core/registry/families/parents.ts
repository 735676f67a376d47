import { TenancyError } from '../../../shared/errors.js'
import type { Tenant } from '../../../shared/tenant.js'
import { quote } from '../../../shared/text.js'
import { isWithin, MAX_FAMILY_DEPTH } from '../../scope/lineage.js'
import { parseId } from '../fields.js'
import type { LifecycleParts } from '../provisioning.js'
import { getIncarnation, readBookkeeping, withBookkeeping } from '../record.js'
import type { TenantRecord } from '../store.js'
import { noSuchTenant } from '../writer.js'
import { findGenerations } from './descendants.js'
import { traceLineage } from './trace-lineage.js'

const invalid = (message: string): TenancyError => new TenancyError('INVALID', message)

/** Decides which parent a tenant may have. It reads the store, and never the cache. */
export class Parents {
  readonly #parts: LifecycleParts

  constructor (parts: LifecycleParts) {
    this.#parts = parts
  }

  async findDescendants (id: string): Promise<Tenant[][]> {
    const entry = await this.#parts.lookups.fresh(id)
    if (entry === null) throw noSuchTenant(id)
    return await findGenerations(this.#parts.store, entry.tenant)
  }

  /**
   * Returns the parent if it can take a new child. With `movedId`, it must have room for that tenant's descendants too.
   */
  async check (value: unknown, movedId?: string): Promise<Tenant> {
    const { lookups, families } = this.#parts
    const id = parseId(value, 'parentId')
    const parent = (await lookups.fresh(id))?.tenant
    if (parent === undefined || parent.status === 'deleted') {
      throw invalid(`The parent ${quote(id)} does not exist, or is deleted`)
    }
    const lineage = await traceLineage(parent, async (each) => await lookups.fresh(each))
    if (movedId !== undefined && isWithin(parent, lineage, movedId)) {
      throw invalid('A tenant cannot be moved beneath itself, or beneath one of its descendants')
    }
    if (
      (lineage.fault === 'missing' && families.isStrict) ||
      lineage.ancestors.some(({ tenant }) => tenant.status === 'deleted')
    ) {
      throw invalid(`An ancestor of the parent ${quote(id)} does not exist, or is deleted`)
    }
    const height = movedId === undefined ? 0 : (await this.findDescendants(movedId)).length
    if (lineage.ancestors.length + 1 + height > MAX_FAMILY_DEPTH) {
      throw invalid(`A tenant may have at most ${MAX_FAMILY_DEPTH} ancestors`)
    }
    return parent
  }

  /**
   * Checks a move again after it was written. A store changes one record at a time, so two valid moves can together
   * make a cycle. The later move then finds the cycle, and restores the parent in `before`. Until then the family is
   * broken, and shares no rows.
   */
  async confirmMove (before: TenantRecord, parent: Tenant): Promise<void> {
    try {
      await this.check(parent.id, before.id)
    } catch (cause) {
      if (!(cause instanceof TenancyError) || cause.statusCode !== 400) throw cause
      const { parentIncarnation } = readBookkeeping(before)
      await this.#parts.writer.edit(before.id, 'updated', (record) => {
        return record.parentId === parent.id
          ? withBookkeeping({ ...record, parentId: before.parentId }, { parentIncarnation })
          : record
      }, before.parentId)
      throw new TenancyError(
        'CONFLICT',
        'The family changed while this tenant was being moved, so it has its old parent again',
        { cause }
      )
    }
  }

  /** Refuses the purge of a parent, because its children could never be served again. */
  async assertChildless (id: string): Promise<void> {
    const entry = await this.#parts.lookups.fresh(id)
    const [children] = entry?.tenant.status === 'deleted' ? await findGenerations(this.#parts.store, entry.tenant) : []
    if (children === undefined) return
    const slugs = children.slice(0, 5).map(({ slug }) => quote(slug)).join(', ')
    throw new TenancyError(
      'CONFLICT',
      `The tenant ${quote(id)} is the parent of ${slugs}. Move or purge its children first`
    )
  }
}

/** Sets a record's parent. Returns the same object if nothing changes. */
export function withParent (record: TenantRecord, parent: Tenant | null): TenantRecord {
  const parentId = parent?.id ?? null
  const parentIncarnation = parent === null ? undefined : getIncarnation(parent)
  if (record.parentId === parentId && readBookkeeping(record).parentIncarnation === parentIncarnation) return record
  return withBookkeeping({ ...record, parentId }, { parentIncarnation })
}
