import { Readable } from 'node:stream'

/** Declared here because ioredis 5.4 does not export this type. */
export interface ScanStreamOptions {
  match?: string
  type?: string
  count?: number
  noValues?: boolean
}

type Page = [cursor: string | Buffer, items: unknown[]]

/** Like ioredis's own: each chunk is the array from one step of the scan, which may be empty. */
export class ScanStream extends Readable {
  readonly #step: (args: unknown[]) => Promise<unknown>
  readonly #options: unknown[] = []
  #cursor = '0'
  #isDrained = false

  constructor (options: ScanStreamOptions, step: (args: unknown[]) => Promise<unknown>) {
    super({ objectMode: true })
    this.#step = step
    if (options.match !== undefined) this.#options.push('MATCH', options.match)
    if (options.type !== undefined) this.#options.push('TYPE', options.type)
    if (options.count !== undefined) this.#options.push('COUNT', options.count)
    if (options.noValues === true) this.#options.push('NOVALUES')
  }

  override _read (): void {
    if (this.#isDrained) this.push(null)
    else this.#next().catch((error: Error) => this.destroy(error))
  }

  close (): void {
    this.#isDrained = true
  }

  async #next (): Promise<void> {
    const [cursor, items] = await this.#step([this.#cursor, ...this.#options]) as Page
    this.#cursor = cursor.toString()
    if (this.#cursor === '0') this.#isDrained = true
    this.push(items)
  }
}
