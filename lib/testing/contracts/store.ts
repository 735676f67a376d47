import { randomBytes } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import { getFindByKeys } from '../../core/registry/find-by-keys.js'
import type { TenantStore } from '../../core/registry/store.js'
import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { buildContract, type ContractTest, type Factory } from './contract.js'
import { FAMILY_RULES, RECORD_RULES, WATCH_RULES, type FullStore } from './store-rules.js'

export interface StoreContractOptions {
  /** The optional methods that the store does not have. Their tests are left out. */
  without?: ReadonlyArray<'childrenOf' | 'watch'>
}

const noop = (): void => {}

export const silentLog: FastifyBaseLogger = {
  level: 'silent',
  silent: noop,
  trace: noop,
  debug: noop,
  info: noop,
  warn: noop,
  error: noop,
  fatal: noop,
  child: () => silentLog
}

/** Opens the store for one rule, and afterwards stops the rule's watchers and releases the store. */
async function runRule (store: TenantStore, rule: (store: FullStore) => Promise<void>): Promise<void> {
  const stops = new Set<() => unknown>()
  const bindMethod = (name: keyof TenantStore) => async (...args: unknown[]): Promise<unknown> => {
    const own: unknown = store[name]
    if (typeof own === 'function') return own.apply(store, args)
    throw new TenancyError(
      'UNSUPPORTED',
      `The store has no ${name}(). ` +
        `Add it${name === 'watch' || name === 'childrenOf' ? ', or name it in the option without' : ''}`
    )
  }
  const names = ['find', 'list', 'childrenOf', 'insert', 'update', 'remove', 'watch'] as const
  const full = Object.fromEntries(names.map((name) => [name, bindMethod(name)])) as FullStore
  const watch: FullStore['watch'] = async (watcher) => {
    const stop = await full.watch(watcher)
    stops.add(stop)
    return async () => { if (stops.delete(stop)) await stop() }
  }
  // A store need not have `findByKeys`. The lookup cache then calls `find` for each key, and so does the rule.
  const findEach: FullStore['findByKeys'] = async (keys) => await Promise.all(keys.map((key) => full.find(key)))
  const findByKeys: FullStore['findByKeys'] = async (keys) => await (getFindByKeys(store) ?? findEach)(keys)
  const release = await store.open?.({ namespace: `contract-${randomBytes(4).toString('hex')}`, log: silentLog })
  try {
    await rule({ ...full, findByKeys, watch })
  } finally {
    for (const stop of stops) await stop()
    await release?.()
  }
}

/**
 * Returns tests of the behaviour that the registry relies on in a writable store. Each test opens the store in a new
 * namespace, and closes it.
 */
export function storeContract<Context = void> (
  create: Factory<TenantStore, Context>,
  options: StoreContractOptions = {}
): Array<ContractTest<Context>> {
  option.keys('The options of storeContract()', options, ['without'])
  const without = option
    .array('without', options.without ?? [])
    .map((name) => option.oneOf('Each name in without', name, ['childrenOf', 'watch']))
  return buildContract(
    create,
    {
      ...RECORD_RULES,
      ...without.includes('childrenOf') ? {} : FAMILY_RULES,
      ...without.includes('watch') ? {} : WATCH_RULES
    },
    runRule
  )
}
