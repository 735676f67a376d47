// What the plugin stores about a tenant's domains. It is part of the record's bookkeeping, so it works on every store,
// changes atomically with the tenant's `domains`, and is removed by a purge.
import { readBookkeeping, withBookkeeping } from '../../core/registry/record.js'
import type { TenantRecord } from '../../core/registry/store.js'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { looksLikeApex } from './records.js'

/** Format 1. Times are milliseconds since 1970. */
export interface DomainState {
  readonly host: string
  /** Set only while the domain is pending. */
  readonly request: { readonly at: number, readonly expiresAt: number } | null
  readonly isApex: boolean
  /** For an apex, the addresses that the customer is asked to use. */
  readonly addresses: readonly string[]
  readonly checkedAt: number | null
  readonly nextCheckAt: number
  /** How many rechecks in a row have found a problem. */
  readonly retries: number
  readonly problem: string | null
  /** A domain that does not point at the app is `disconnected` if it once did, and otherwise `elsewhere`. */
  readonly pointing: 'unknown' | 'here' | 'elsewhere' | 'disconnected'
}

declare module '../../core/registry/record.js' {
  interface Bookkeeping {
    readonly domains?: { readonly v: number, readonly states: readonly DomainState[] }
  }
}

/** The state of a domain that has never been checked, such as one from `tenants.addDomain()`. */
export function createState (host: string): DomainState {
  return {
    host,
    request: null,
    isApex: looksLikeApex(host),
    addresses: [],
    checkedAt: null,
    nextCheckAt: 0,
    retries: 0,
    problem: null,
    pointing: 'unknown'
  }
}

/**
 * Gives a state for each of the tenant's domains, and then for each pending one. The record's `domains` alone decide
 * what is verified, because a process without this plugin changes them and leaves these states as they are.
 */
export function readStates (record: TenantRecord): DomainState[] {
  const { v, states } = readBookkeeping(record).domains ?? { v: 1, states: [] }
  if (v !== 1) {
    throw new TenancyError(
      'UNSUPPORTED',
      `The domains of the tenant ${quote(record.id)} are stored in format ${quote(v)}, and this release reads ` +
        'format 1. Upgrade fastify-tenancy'
    )
  }
  const added = record.domains.map((host) =>
    states.find((state) => state.host === host && state.request === null) ?? createState(host))
  return [...added, ...states.filter(({ host, request }) => request !== null && !record.domains.includes(host))]
}

export function withStates (record: TenantRecord, states: readonly DomainState[]): TenantRecord {
  return withBookkeeping(record, { domains: states.length === 0 ? undefined : { v: 1, states } })
}

/** Takes a record that a store returned after states were written to it. Without them, a domain would stay due. */
export function assertStatesKept (record: TenantRecord): void {
  if (readBookkeeping(record).domains !== undefined) return
  throw new TenancyError('UNSUPPORTED', "The store did not keep the record's bookkeeping. It must store whole records")
}

/**
 * Drops the states that `readStates` hides because the registry has added or removed their domains. They would apply
 * again after the opposite change, and a request would then bring a removed domain back.
 */
export function withoutStaleStates (record: TenantRecord): TenantRecord {
  const stored = readBookkeeping(record).domains
  if (stored?.v !== 1) return record
  return withStates(record, readStates(record).filter((state) => stored.states.includes(state)))
}

/** Replaces or adds one domain's state, or removes it if `next` is `null`. */
export function withState (record: TenantRecord, host: string, next: DomainState | null): TenantRecord {
  const states = readStates(record)
  const index = states.findIndex((state) => state.host === host)
  return withStates(record, states.toSpliced(index === -1 ? states.length : index, 1, ...next === null ? [] : [next]))
}

/**
 * A pending domain expires at its first check after `expiresAt` that DNS answers. If there is none, it is abandoned
 * after as long again.
 */
export function isAbandoned ({ request }: DomainState, now: number): boolean {
  return request !== null && now >= request.expiresAt + (request.expiresAt - request.at)
}
