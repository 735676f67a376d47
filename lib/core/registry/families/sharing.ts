import { performance } from 'node:perf_hooks'
import type { FastifyRequest } from 'fastify'
import { option } from '../../../shared/checks.js'
import { TenancyError, tenantNotFound } from '../../../shared/errors.js'
import { COMMON_ID } from '../../../shared/names.js'
import { quote } from '../../../shared/text.js'
import { withDeadline } from '../../../shared/time.js'
import type { Hooks } from '../../hooks.js'
import { findFamilyRoot } from '../../scope/lineage.js'
import type { Scopes } from '../../scope/scopes.js'
import type { ScopeState } from '../../scope/state.js'
import { exactId } from '../fields.js'
import type { Lookups } from '../lookups.js'
import type { Families } from './families.js'
import type { Members } from './members.js'
import {
  BUILT_IN_MODELS,
  normalizeModelName,
  resolveModelName,
  type Membership,
  type SharingInput,
  type SharingModel
} from './models.js'

/** Finds the user of a request, and the tenants that the user belongs to. */
export interface UserDirectory {
  getUser (request: FastifyRequest): Promise<unknown>
  getMemberships (request: FastifyRequest): Promise<readonly Membership[]>
}

interface SharingParts {
  readonly lookups: Lookups
  readonly families: Families
  readonly members: Members
  readonly scopes: Scopes
  readonly hooks: Hooks
}

interface CachedIds {
  readonly ids: Promise<readonly string[]>
  readonly epoch: number
  readonly expiresAt: number
}

/** How long a scope keeps a model's result when no tenant has changed. */
const CACHE_MS = 1000
const MODEL_TIMEOUT_MS = 10_000
const MAX_READABLE = 10_000

/** Runs the sharing models, which decide whose rows a scope may read. */
export class Sharing {
  readonly #models = new Map(Object.entries(BUILT_IN_MODELS))
  readonly #cache = new WeakMap<ScopeState, CachedIds>()
  readonly #parts: SharingParts

  constructor (parts: SharingParts) {
    this.#parts = parts
  }

  get names (): string[] {
    return [...this.#models.keys(), 'inherit']
  }

  add (name: string, model: SharingModel): void {
    const key = normalizeModelName(option.text('A key of sharingModels', name, 64))
    option.function(`sharingModels.${key}`, model)
    if (this.names.includes(key)) {
      throw new TenancyError('BAD_OPTION', `There is already a sharing model named ${quote(key)}. Choose another name`)
    }
    this.#models.set(key, model)
  }

  /**
   * The ids of the tenants whose rows the scope may read, or `undefined` if it reads only its own. It uses the tenant's
   * current model, so that a long-lived socket or job stops reading a family that its tenant has left.
   */
  findReadableIds (state: ScopeState): Promise<readonly string[]> | undefined {
    const { members, scopes } = this.#parts
    // Sharing is disabled for the queries of a model or of the user lookup, which would otherwise wait for their own
    // result.
    if (state.tenant?.sharing === 'closed' || scopes.current()?.isSharingDisabled === true) return undefined
    const known = this.#cache.get(state)
    const now = performance.now()
    if (known?.epoch === members.epoch && known.expiresAt > now) return known.ids
    const forget = (): void => { this.#cache.delete(state) }
    const ids = this.#runModel(state, forget)
    this.#cache.set(state, { ids, epoch: members.epoch, expiresAt: now + CACHE_MS })
    ids.catch(forget)
    return ids
  }

  async #runModel (state: ScopeState, forget: () => void): Promise<readonly string[]> {
    const { lookups, families, members, scopes, hooks } = this.#parts
    const handle = state.requireTenant()
    const tenant = (await lookups.find({ by: 'id', value: handle.tenant.id }))?.tenant
    if (tenant === undefined) throw tenantNotFound()
    const lineage = await families.findLineage(tenant)
    const owner = findFamilyRoot(tenant, lineage)
    const name = resolveModelName(tenant, lineage)
    const model = this.#models.get(name)
    if (model === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        `The sharing model ${quote(name)} is unknown. Add it to sharingModels, or give the tenant another`
      )
    }
    if (name === 'shared') return await members.list(owner)

    const request = (state.isRequestTenant ? state.request : null) ?? undefined
    const directory = hooks.first('userDirectory')?.()
    const user = async (): Promise<unknown> => {
      if (directory === undefined) {
        throw new TenancyError(
          'BAD_OPTION',
          `The sharing model ${quote(name)} needs the user. Register fastify-tenancy/accounts`
        )
      }
      const found = request === undefined ? null : await directory.getUser(request)
      // The result is not cached, because the app's authentication hook may not have run yet.
      if (found === null && request !== undefined) forget()
      return found
    }
    const context: SharingInput = {
      tenant,
      owner,
      user,
      family: async () => await members.list(owner),
      memberships: async () =>
        (await user()) === null || request === undefined ? [] : ((await directory?.getMemberships(request)) ?? [])
    }
    const late = (): Error => {
      // This is logged because a statement that uses no shared table still succeeds, which would hide the delay.
      request?.log.warn(
        { model: name },
        'a sharing model timed out. ' +
          'It, user() and memberships() must not wait for a tenant query that was begun elsewhere'
      )
      return new TenancyError(
        'UNAVAILABLE',
        `The sharing model ${quote(name)} did not answer in ${MODEL_TIMEOUT_MS} ms`,
        { retryAfter: 1 }
      )
    }
    return parseModelResult(
      name,
      await withDeadline(
        scopes.withoutSharing(state, () => model(context)),
        MODEL_TIMEOUT_MS,
        late
      )
    )
  }
}

function parseModelResult (model: string, result: unknown): string[] {
  const subject = `The result of the sharing model ${quote(model)}`
  return option.array(subject, result, MAX_READABLE).map((value) => {
    const id = value === COMMON_ID ? COMMON_ID : exactId(value)
    if (id === null) {
      throw option.error(`An item of the result of the sharing model ${quote(model)}`, "a tenant's id", value)
    }
    return id
  })
}
