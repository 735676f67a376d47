import { AsyncLocalStorage, executionAsyncResource } from 'node:async_hooks'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { hostOf, idOf, TENANTS } from './tenants.js'

export interface Account { id: string }
export type WithAccount = FastifyRequest & { account: Account }

export function buildAccounts (): Map<string, Account> {
  return new Map(Array.from({ length: TENANTS }, (_, index) => [hostOf(index), { id: idOf(index) }]))
}

/** The baseline: the least that an app could write by hand to know its tenant anywhere in a request. */
export function addHandWrittenHook (app: FastifyInstance): void {
  const accounts = buildAccounts()
  const current = new AsyncLocalStorage<Account>()
  app.decorateRequest('account', null)
  app.addHook('onRequest', (request, reply, done) => {
    const account = accounts.get(request.hostname)
    if (account === undefined) {
      reply.code(404).send()
      return
    }
    (request as WithAccount).account = account
    current.run(account, done)
  })
}

/**
 * On Node 20, a full collection that finds no tick pending leaves process.nextTick three times as slow for good. That
 * would handicap whichever servers happen to have had one, so each keeps a tick alive.
 */
export function keepTickAlive (): void {
  process.nextTick(() => Object.assign(globalThis, { firstTick: executionAsyncResource() }))
}
