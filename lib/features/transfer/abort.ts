/** Settles as the work does, or rejects with the signal's reason as soon as it aborts. The work is not cancelled. */
export async function untilAborted<T> (work: PromiseLike<T> | T, signal: AbortSignal): Promise<T> {
  return await new Promise((resolve, reject) => {
    const onAbort = (): void => reject(signal.reason)
    if (signal.aborted) onAbort()
    else signal.addEventListener('abort', onAbort, { once: true })
    Promise.resolve(work).then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort))
  })
}

/** Iterates a source that may stall, such as an upload, without letting it hold up an abort. */
export async function * abortable<T> (source: AsyncIterable<T> | Iterable<T>, signal: AbortSignal): AsyncGenerator<T> {
  const iterator = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]()
  try {
    for (;;) {
      signal.throwIfAborted()
      const step = await untilAborted(iterator.next(), signal)
      if (step.done === true) return
      yield step.value
    }
  } finally {
    // This is not awaited, because a generator that is stalled in `next()` does not answer `return()` either.
    Promise.resolve(iterator.return?.()).catch(() => {})
  }
}
