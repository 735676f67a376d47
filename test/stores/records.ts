import { silentLog } from '../../lib/testing/contracts/store.js'

export { buildRecord, withDomains } from '../../lib/testing/contracts/records.js'
export { silentLog }

/** Opens the store until `t` ends. */
export async function opened (t, store, namespace = 'default', log = silentLog) {
  const release = await store.open?.({ namespace, log })
  t.teardown(() => release?.())
  return store
}

/** Watches until `t` ends. `heard` gains `[id, notice]` for each change, and `'reset'` for each reset. */
export async function watched (t, store) {
  const heard: unknown[] = []
  const stop = await store.watch({
    changed: (id, notice) => heard.push([id, notice]),
    reset: () => heard.push('reset')
  })
  t.teardown(stop)
  return { heard, stop }
}
