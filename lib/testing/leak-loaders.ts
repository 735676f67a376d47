// A DataLoader that tenants share leaks only if two of them call it in the same tick, which two test requests rarely do
// once a query or a timer comes first. So the leak check watches the `dataloader` package's `load` method, if the app
// has loaded that package, and makes the calls of two requests coincide.
import { createRequire } from 'node:module'

type Load = (this: object, ...args: unknown[]) => Promise<unknown>
/** Hears of each call of `load`. If it returns a promise, the call is made only once that has resolved. */
type Listener = (loader: object) => Promise<void> | undefined

const DATALOADER_FILE = /[\\/]node_modules[\\/]dataloader[\\/]index\.js$/

/** The listeners of all running checks. `load` is replaced only while there is one. */
const listeners = new Set<Listener>()
const originals = new Map<{ load: Load }, Load>()

/** Finds each loaded copy of the package. It is CommonJS, so it is in this cache even if it was imported. */
function findPrototypes (): Array<{ load: Load }> {
  return Object.entries(createRequire(process.execPath).cache)
    .filter(([file]) => DATALOADER_FILE.test(file))
    .map(([, module]) => module?.exports?.prototype)
    .filter((prototype) => typeof prototype?.load === 'function')
}

/** Returns a function that removes the listener. */
function listen (listener: Listener): () => void {
  listeners.add(listener)
  for (const prototype of findPrototypes().filter((each) => !originals.has(each))) {
    const { load } = prototype
    originals.set(prototype, load)
    prototype.load = function (...args) {
      const delay = [...listeners].map((each) => each(this)).find((each) => each !== undefined)
      return delay === undefined ? load.apply(this, args) : delay.then(() => load.apply(this, args))
    }
  }
  return () => {
    listeners.delete(listener)
    if (listeners.size > 0) return
    for (const [prototype, load] of originals) prototype.load = load
    originals.clear()
  }
}

/** Finds the DataLoaders that more than one party calls, and makes them batch two parties' keys together. */
export class SharedLoaders {
  readonly #getCaller: () => string | null
  readonly #ownId: string
  readonly #maxDelay: number
  /** The tenants that have called each loader. `null` stands for no tenant. */
  readonly #callers = new WeakMap<object, Set<string | null>>()

  /** `getCaller` returns the current tenant's id, and `ownId` is that of the marker's tenant. */
  constructor (getCaller: () => string | null, ownId: string, maxDelay: number) {
    this.#getCaller = getCaller
    this.#ownId = ownId
    this.#maxDelay = maxDelay
  }

  /** Runs the work, and returns whether it called a shared loader. */
  async watch (work: () => Promise<void>): Promise<boolean> {
    const called = new Set<object>()
    const stop = listen((loader) => {
      called.add(loader)
      this.#callers.set(loader, (this.#callers.get(loader) ?? new Set<string | null>()).add(this.#getCaller()))
      return undefined
    })
    await work().finally(stop)
    return [...called].some((loader) => this.#isShared(loader))
  }

  /**
   * Sends two requests at once. A call of a shared loader waits until the other request calls it too, and then the
   * marker's tenant goes first, so that the batch runs as that tenant. Calls stop waiting when either request has
   * ended, or after `maxDelay`.
   */
  async batchTogether (requests: ReadonlyArray<() => Promise<unknown>>): Promise<void> {
    const waiting = new Map<object, Record<'own' | 'outsider', Array<() => void>>>()

    function resume (loader: object): void {
      const { own = [], outsider = [] } = waiting.get(loader) ?? {}
      waiting.delete(loader)
      for (const resolve of [...own, ...outsider]) resolve()
    }

    const stopListening = listen((loader) => {
      if (!this.#isShared(loader)) return undefined
      const calls = waiting.get(loader) ?? { own: [], outsider: [] }
      waiting.set(loader, calls)
      const party = this.#getCaller() === this.#ownId ? 'own' : 'outsider'
      const delay = new Promise<void>((resolve) => calls[party].push(resolve))
      // The rest of this tick's calls join the same batch.
      if (calls.own.length > 0 && calls.outsider.length > 0) setImmediate(resume, loader)
      return delay
    })

    function stop (): void {
      clearTimeout(timer)
      stopListening()
      for (const loader of waiting.keys()) resume(loader)
    }

    const timer = setTimeout(stop, this.#maxDelay)
    await Promise.all(requests.map(async (send) => await send().finally(stop)))
  }

  #isShared (loader: object): boolean {
    return (this.#callers.get(loader)?.size ?? 0) > 1
  }
}
