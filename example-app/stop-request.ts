/** Resolves once the process is asked to stop. */
export function stopRequest (): Promise<void> {
  return new Promise((resolve) => {
    // The listeners stay, because under npm one Ctrl-C can arrive twice, and the second would kill the process.
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => resolve())

    // npm passes SIGTERM to the shell that runs its script, and Debian's shell dies without passing it on.
    if (process.env.npm_lifecycle_event === undefined) return
    const parent = process.ppid
    setInterval(() => { if (process.ppid !== parent) resolve() }, 250).unref()
  })
}
