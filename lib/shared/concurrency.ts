/**
 * Calls `work` for every item, at most `limit` at once. After a failure it starts no more, waits for the rest and
 * throws.
 */
export async function forEachLimited<T> (
  items: Iterable<T> | AsyncIterable<T>, limit: number, work: (item: T) => Promise<void>
): Promise<void> {
  // The workers share one async generator, which queues concurrent `next()` calls. A plain async iterator may not.
  const queue = (async function * () { yield * items })()
  const outcomes = await Promise.allSettled(Array.from({ length: limit }, async () => {
    for await (const item of queue) await work(item)
  }))
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
}
