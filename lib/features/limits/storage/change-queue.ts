/** How many changes of one tenant's files a process starts at a time. */
const MAX_RUNNING = 64
/** A change stops counting after this long, so that slow uploads do not hold up their tenant's other changes. */
const COUNTED_MS = 1000

interface TenantChanges {
  running: number
  /** In the order of arrival. */
  readonly waiting: Set<() => void>
}

/**
 * Starts a tenant's changes of files a few at a time. The usage store compares each change with all those under way, so
 * thousands at once would keep it busy for seconds, and other tenants would wait.
 */
export class ChangeQueue {
  readonly #byTenant = new Map<string, TenantChanges>()

  async run (tenantId: string, change: () => Promise<void>): Promise<void> {
    const changes = this.#byTenant.get(tenantId) ?? { running: 0, waiting: new Set() }
    this.#byTenant.set(tenantId, changes)
    if (changes.running < MAX_RUNNING) changes.running++
    else await new Promise<void>((resolve) => changes.waiting.add(resolve))

    let isCounted = true
    const release = (): void => {
      if (!isCounted) return
      isCounted = false
      if (changes.running <= MAX_RUNNING) startNext(changes)
      if (--changes.running === 0) this.#byTenant.delete(tenantId)
    }
    const timer = setTimeout(release, COUNTED_MS).unref()
    try {
      await change()
    } finally {
      clearTimeout(timer)
      release()
    }
  }

  /** For when the store is down. The changes then wait for its time limit together, and not one group after another. */
  startAll (tenantId: string): void {
    const changes = this.#byTenant.get(tenantId)
    if (changes !== undefined) while (changes.waiting.size > 0) startNext(changes)
  }
}

function startNext (changes: TenantChanges): void {
  const [start] = changes.waiting
  if (start === undefined) return
  changes.waiting.delete(start)
  changes.running++
  start()
}
