// A built-in store does not have `findByKeys` as a method. An app that wraps the store to change its `find` would pass
// the method on, and refreshes would then keep a tenant cached that the app's `find` refuses. So the function is looked
// up by the `find` that it stands in for.
import type { BatchingStore, TenantStore } from './store.js'

type FindByKeys = BatchingStore['findByKeys']

const builtIn = new WeakMap<TenantStore['find'], FindByKeys>()

/** Returns a built-in store without its `findByKeys`, which `getFindByKeys` then finds. */
export function hideFindByKeys<Store extends BatchingStore> (full: Store): Omit<Store, 'findByKeys'> {
  const { findByKeys, ...store } = full
  builtIn.set(full.find, findByKeys)
  return store
}

export function getFindByKeys (store: TenantStore & Partial<BatchingStore>): FindByKeys | undefined {
  return store.findByKeys?.bind(store) ?? builtIn.get(store.find)
}
