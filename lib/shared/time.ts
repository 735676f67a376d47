/** Settles as the work does, or rejects after `ms`. The work goes on, and a late failure of it is dropped. */
export async function withDeadline<T> (work: PromiseLike<T> | T, ms: number, expired: () => Error): Promise<T> {
  let timer: NodeJS.Timeout | undefined
  const deadline = new Promise<never>((_resolve, reject) => {
    timer = setTimeout(() => reject(expired()), ms)
  })
  try {
    return await Promise.race([work, deadline])
  } finally {
    clearTimeout(timer)
  }
}
