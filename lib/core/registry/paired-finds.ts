// An app may copy a built-in store and replace its `find`, as in `{ ...store, find }`. The copy's `findByKeys` would
// bypass that function, and keep a tenant cached that it has begun to refuse. So the two methods of a built-in store
// carry the same mark. The mark is their prototype, because a bound copy of a function keeps that.
import type { TenantStore } from './store.js'

const marks = new WeakSet<object>()

export function pairFinds<Store extends Required<Pick<TenantStore, 'find' | 'findByKeys'>>> (store: Store): Store {
  const mark: object = Object.create(Object.getPrototypeOf(store.find))
  marks.add(mark)
  Object.setPrototypeOf(store.find, mark)
  Object.setPrototypeOf(store.findByKeys, mark)
  return store
}

/** Whether the store has a `findByKeys` that can stand in for its `find`. */
export function canFindByKeys ({ find, findByKeys }: TenantStore): boolean {
  if (findByKeys === undefined) return false
  const mark: object = Object.getPrototypeOf(findByKeys)
  return !marks.has(mark) || mark === Object.getPrototypeOf(find)
}
