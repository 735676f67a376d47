/** Stops all that was started, in reverse, even if it is still starting. */
export class Cleanup {
  readonly #steps: Array<() => Promise<void>> = []
  #running: Promise<void> | undefined

  async start<T> (start: () => Promise<T>, stop: (started: T) => Promise<void>): Promise<T> {
    if (this.#running !== undefined) throw new Error('The drill has ended')
    const starting = start()
    this.#steps.unshift(async () => await starting.then(stop, () => {}))
    return await starting
  }

  async run (): Promise<void> {
    await (this.#running ??= (async () => {
      for (const step of this.#steps) await step().catch(console.error)
    })())
  }
}
