import type { FastifyBaseLogger } from 'fastify'
import { hasCode, TenancyError } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import type { Hooks } from '../hooks.js'
import type { ProvisionMessage } from '../monitoring/messages.js'
import { toErrorCode, type Publisher } from '../monitoring/publisher.js'
import type { Scopes } from '../scope/scopes.js'
import { TenantHandle, type TenantHandles } from '../scope/tenant-handles.js'
import type { ProvisionAttempt, Provisioner, Scope } from '../scope/types.js'
import type { Events } from './events.js'
import type { Families } from './families/families.js'
import type { Sharing } from './families/sharing.js'
import { Lease } from './lease.js'
import type { Lookups } from './lookups.js'
import type { Provisioners } from './provisioners.js'
import { readBookkeeping, toTenant, withBookkeeping } from './record.js'
import type { TenantRecord } from './store.js'
import type { StoreGateway } from './store-gateway.js'
import { noSuchTenant, type Writer } from './writer.js'

export interface LifecycleParts {
  readonly store: StoreGateway
  readonly writer: Writer
  readonly lookups: Lookups
  readonly handles: TenantHandles
  readonly families: Families
  readonly sharing: Sharing
  readonly events: Events
  readonly publisher: Publisher<'fastify-tenancy:provision'>
  readonly scopes: Scopes
  readonly provisioners: Provisioners
  readonly hooks: Hooks
  readonly log: FastifyBaseLogger
}

/** Gives a new tenant existing data, as an import does. */
export interface DataLoader {
  /** Is called before each provisioner runs. It throws to stop the creation. */
  prepare (name: string, attempt: ProvisionAttempt): void
  /** Runs after the last provisioner, so that no provisioner's defaults overwrite the data. */
  load (scope: Scope): Promise<void>
  /** Reverses `load` after a failed creation, before the provisioners' own `undo`. */
  undo (scope: Scope): Promise<void>
}

type Options = Readonly<Record<string, unknown>>

interface Step {
  readonly name: string
  readonly provisioner: Provisioner
  readonly attempt: ProvisionAttempt
}

/**
 * Runs the provisioners for a new tenant, for one whose creation was interrupted, or for one that predates a
 * provisioner.
 */
export class Provisioning {
  readonly #parts: LifecycleParts
  readonly #readOnlyRuns = new Map<string, Promise<Tenant>>()

  constructor (parts: LifecycleParts) {
    this.#parts = parts
  }

  async create (record: TenantRecord, loader?: DataLoader): Promise<Tenant> {
    const marked = loader === undefined ? record : withBookkeeping(record, { importing: true })
    return await this.#runAndPublish('create', record.id, async () => await this.#create(marked, loader))
  }

  async resume (id: string, given: Options): Promise<Tenant> {
    return await this.#runAndPublish('provision', id, async () => await this.#resume(id, given))
  }

  async #runAndPublish (
    action: ProvisionMessage['action'],
    tenantId: string,
    work: () => Promise<Tenant>
  ): Promise<Tenant> {
    const publish = this.#parts.publisher.begin()
    try {
      const tenant = await work()
      publish({ action, tenantId, code: null })
      return tenant
    } catch (error) {
      publish({ action, tenantId, code: toErrorCode(error) })
      throw error
    }
  }

  async #create (record: TenantRecord, loader?: DataLoader): Promise<Tenant> {
    const lease = new Lease(this.#parts.writer, record.id)
    const leased = await lease.insert(record)
    const started: Step[] = []
    try {
      return await this.#complete(leased, lease, started, loader)
    } catch (error) {
      // The last write may have succeeded, with only its reply lost.
      const made = await this.#parts.lookups.fresh(record.id).catch(() => null)
      if (hasCode(error, 'STORE_UNAVAILABLE') && made?.tenant.status === 'active') {
        this.#parts.events.emit('created', { tenant: made.tenant, previous: toTenant(record), remote: false })
        return made.tenant
      }
      await this.#undo(lease, started.reverse())
      throw this.#reportFailure(toTenant(record), error)
    } finally {
      await lease.release()
    }
  }

  /** Undoes nothing when it fails, because the tenant may hold data from before, and the caller can try again. */
  async #resume (id: string, given: Options): Promise<Tenant> {
    if (!this.#parts.store.writable) return await this.#provisionReadOnlyOnce(id, given)
    const lease = new Lease(this.#parts.writer, id)
    const record = await lease.acquire((current) => assertNotDeleted(toTenant(current)))
    try {
      assertNotImporting(record)
      await this.#checkInput(this.#getHandle(record), given)
      const options = { ...readBookkeeping(record).options, ...given }
      const updated =
        Object.keys(given).length === 0 ? record : await lease.renew((current) => withBookkeeping(current, { options }))
      return await this.#complete(updated, lease, [])
    } catch (error) {
      throw this.#reportFailure(toTenant(record), error)
    } finally {
      await lease.release()
    }
  }

  async #complete (from: TenantRecord, lease: Lease, started: Step[], loader?: DataLoader): Promise<Tenant> {
    const { provisioned = [], options = {} } = readBookkeeping(from)
    const done = [...provisioned]
    let record = from
    for (const step of this.#listSteps(options).filter(({ name }) => !provisioned.includes(name))) {
      assertNotDeleted(toTenant(record))
      loader?.prepare(step.name, step.attempt)
      started.push(step)
      await this.#run(step, this.#getHandle(record))
      done.push(step.name)
      record = await lease.renew((current) => withBookkeeping(current, { provisioned: done }))
    }
    if (record.status !== 'provisioning') return assertNotDeleted(toTenant(record))
    if (loader !== undefined) {
      started.push({ name: 'transfer', provisioner: { undo: loader.undo }, attempt: { options: undefined } })
      await this.#parts.scopes.run(this.#getHandle(record), loader.load)
    }

    const tenant = await this.#parts.writer.edit(record.id, 'created', lease.guard((current) => {
      assertNotDeleted(toTenant(current))
      return withBookkeeping({ ...current, status: 'active' }, { lease: undefined, importing: undefined })
    }))
    lease.stopHeartbeat()
    return tenant
  }

  /**
   * Undoes a failed creation. If the undo fails too, the tenant stays `provisioning`, for `provision()` or `purge()`.
   */
  async #undo (lease: Lease, steps: Step[]): Promise<void> {
    const { writer, scopes, handles, log } = this.#parts
    // Undoing is safe only once the store confirms that the tenant never became active and that the lease is still
    // held.
    const record = await lease.renew((current) => withBookkeeping(current, { provisioned: [] })).catch(() => undefined)
    if (record?.status !== 'provisioning') return
    // The handle is revoked first, so that work which a provisioner left running cannot put back what an undo removes.
    handles.revoke(this.#getHandle(record))
    const handle = new TenantHandle(toTenant(record), readBookkeeping(record).incarnation)
    let isClean = true
    for (const { name, provisioner, attempt } of steps) {
      try {
        await lease.renew()
        await scopes.run(handle, (scope) => provisioner.undo?.(scope, attempt))
      } catch (err) {
        isClean = false
        log.error(
          { err, tenantId: record.id, provisioner: name },
          'could not undo a failed creation; the tenant stays half made'
        )
      }
    }
    handles.revoke(handle)
    if (!isClean) return
    try {
      await writer.remove(await lease.renew(), 'abandoned')
      lease.stopHeartbeat()
    } catch (err) {
      log.error({ err, tenantId: record.id }, 'could not remove the record of a failed creation')
    }
  }

  /**
   * A read-only store cannot record progress or a lease. So every provisioner runs, and concurrent calls in this
   * process share one run.
   */
  async #provisionReadOnlyOnce (id: string, options: Options): Promise<Tenant> {
    const run =
      this.#readOnlyRuns.get(id) ?? this.#provisionReadOnly(id, options).finally(() => this.#readOnlyRuns.delete(id))
    this.#readOnlyRuns.set(id, run)
    return await run
  }

  async #provisionReadOnly (id: string, options: Options): Promise<Tenant> {
    const entry = await this.#parts.lookups.fresh(id)
    if (entry === null) throw noSuchTenant(id)
    assertNotDeleted(entry.tenant)
    try {
      await this.#checkInput(entry.handle, options)
      for (const step of this.#listSteps(options)) await this.#run(step, entry.handle)
    } catch (error) {
      throw this.#reportFailure(entry.tenant, error)
    }
    return entry.tenant
  }

  async #checkInput (handle: TenantHandle, given: Options): Promise<void> {
    for (const check of this.#parts.hooks.all('checkProvision')) await check(handle, given)
  }

  #listSteps (options: Options): Step[] {
    return this.#parts.provisioners
      .all()
      .filter(([, { provision, undo }]) => provision !== undefined || undo !== undefined)
      .map(([name, provisioner]) => ({
        name,
        provisioner,
        attempt: { options: Object.hasOwn(options, name) ? options[name] : undefined }
      }))
  }

  async #run ({ name, provisioner, attempt }: Step, handle: TenantHandle): Promise<void> {
    try {
      await this.#parts.scopes.run(handle, (scope) => provisioner.provision?.(scope, attempt))
    } catch (cause) {
      if (cause instanceof TenancyError && (cause.statusCode === 400 || cause.statusCode === 409)) throw cause
      if (hasCode(cause, 'TRANSFER_FAILED')) throw cause
      throw new TenancyError(
        'PROVISION_FAILED',
        `The provisioner ${name} failed for the tenant ${quote(handle.tenant.slug)}`,
        { cause }
      )
    }
  }

  #getHandle (record: TenantRecord): TenantHandle {
    return this.#parts.handles.getOrCreate(toTenant(record), readBookkeeping(record).incarnation)
  }

  #reportFailure (tenant: Tenant, error: unknown): unknown {
    if (error instanceof TenancyError) this.#parts.events.emit('provisionFailed', { tenant, error })
    return error
  }
}

function assertNotDeleted (tenant: Tenant): Tenant {
  if (tenant.status === 'deleted') {
    throw new TenancyError('NOT_FOUND', `The tenant ${quote(tenant.id)} is deleted, so it is not provisioned`)
  }
  return tenant
}

/** The provisioners alone would make the tenant active without the data that it was meant to have. */
function assertNotImporting (record: TenantRecord): void {
  if (record.status !== 'provisioning' || readBookkeeping(record).importing !== true) return
  throw new TenancyError(
    'CONFLICT',
    `The import of the tenant ${quote(record.slug)} was interrupted, so its data is incomplete. ` +
      'Delete and purge the tenant, and then import or clone it again'
  )
}
