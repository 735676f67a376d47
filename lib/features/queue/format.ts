// Format 1 of what jobs leave in Redis. Stored jobs are found by these names, so they never change.
import { createHash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { SerializedScope } from '../../core/plugin-api/index.js'
import { input, isObject } from '../../shared/checks.js'
import { toSafeName } from '../../shared/names.js'
import { buildScheduledRunId, parseScheduledRunId } from './bullmq-internals/keys.js'

const MAX_ID_LENGTH = 512

/** What BullMQ holds as a job's data. */
export interface Envelope<Data = unknown> {
  readonly tenancy: 1
  readonly scope: SerializedScope
  readonly data: Data
}

export function toEnvelope<Data> (scope: SerializedScope, data: Data): Envelope<Data> {
  return { tenancy: 1, scope, data }
}

export function isEnvelope (value: unknown): value is Envelope {
  if (!isObject(value) || value.tenancy !== 1 || !isObject(value.scope)) return false
  const { tenantId, incarnation = '' } = value.scope
  return (tenantId === null || typeof tenantId === 'string') && typeof incarnation === 'string'
}

export function withoutContexts ({ tenantId, incarnation }: SerializedScope): SerializedScope {
  return incarnation === undefined ? { v: 1, tenantId } : { v: 1, tenantId, incarnation }
}

/** A scope without its contexts, as JSON. It is stored so that any worker can check on a tenant with parked jobs. */
export function toStoredTenant (scope: SerializedScope): string {
  return JSON.stringify(withoutContexts(scope))
}

export function buildQueuePrefix (namespace: string): string {
  return `tenancy:v1:${namespace}:jobs`
}

/** Each job that is added or run needs the digest of its tenant's incarnation. */
const digests = new LRUCache<string, string>({
  max: 1000,
  memoMethod: (incarnation) => createHash('sha256').update(incarnation).digest('hex').slice(0, 16)
})

/**
 * Converts between the job ids that one tenant, or the central site, uses and the ids in Redis. No stored id contains a
 * colon, which BullMQ reserves, and no `tag` is a prefix of another.
 */
export class JobIds {
  readonly tag: string

  constructor ({ tenantId, incarnation }: SerializedScope) {
    const digest = incarnation === undefined ? '0' : digests.memo(incarnation)
    this.tag = tenantId === null ? 'central.' : `t.${toSafeName(tenantId)}.${digest}.`
  }

  stored (what: string, id: unknown): string {
    if (typeof id !== 'string' || id === '' || id.length > MAX_ID_LENGTH || !id.isWellFormed()) {
      throw input.error(what, `text of 1 to ${MAX_ID_LENGTH} characters`, id)
    }
    return this.tag + encodeURIComponent(id)
  }

  /** The stored id of a run of a schedule, or `undefined` if the id is not such a run's. */
  toStoredRun (id: string): string | undefined {
    const run = parseScheduledRunId(id)
    return run && buildScheduledRunId(this.stored('The id of a job', run.schedule), run.time)
  }

  toPublic (stored: string): string {
    const run = parseScheduledRunId(stored)
    if (run !== undefined) return buildScheduledRunId(this.toPublic(run.schedule), run.time)
    return stored.startsWith(this.tag) ? decodeURIComponent(stored.slice(this.tag.length)) : stored
  }

  /** False for an id that another program has chosen, as when a dashboard copies a job. */
  hasTag (stored: string): boolean {
    return (parseScheduledRunId(stored)?.schedule ?? stored).startsWith(this.tag)
  }

  /** The key of the set that lists the queues which this tenant has written to. */
  buildIndexKey (prefix: string): string {
    return `${prefix}-index:${this.tag}`
  }
}
