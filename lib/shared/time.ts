/**
 * Settles as the work does, or rejects after `ms`. The work is not cancelled, and a later failure of it is ignored.
 * With `ref: false`, the wait does not keep the process alive.
 */
export async function withDeadline<T> (
  work: PromiseLike<T> | T,
  ms: number,
  expired: () => Error,
  { ref }: { ref: boolean } = { ref: true }
): Promise<T> {
  let timer: NodeJS.Timeout | undefined
  const deadline = new Promise<never>((_resolve, reject) => {
    timer = setTimeout(() => reject(expired()), ms)
    if (!ref) timer.unref()
  })
  try {
    return await Promise.race([work, deadline])
  } finally {
    clearTimeout(timer)
  }
}
