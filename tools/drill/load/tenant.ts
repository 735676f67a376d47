import { NEWS_MS } from '../limits.js'
import { valueOf, type Entry, type Mode, type ServerName, type Table } from '../protocol.js'
import { Events } from './events.js'

export interface Location {
  readonly server: ServerName
  readonly database?: string
  readonly schema?: string
  readonly folder: string
}

/** What the drill knows of a tenant, and what the app has promised it. */
export class Tenant {
  readonly id: string
  mode: Mode
  slug: string
  location: Location = { server: 'default', folder: '' }
  /** Whether it is one of the tenants that the drill moves. */
  moves = false
  /** Whose `customers` it may read. */
  family: readonly Tenant[] = [this]
  /** The keys of acknowledged writes. The seed wrote note 0. */
  readonly written: Record<Table | 'files', number[]> = { notes: [0], customers: [], tasks: [], files: [] }
  readonly events = new Events()
  readonly jobs: number[] = []
  /** The keys of every transaction sent, whatever came of it. */
  readonly transactions: Array<{ keys: number[], commit: boolean }> = []
  #keys = 0
  #settlesAt = 0

  constructor (id: string, mode: Mode, slug: string = `shop-${id}`) {
    this.id = id
    this.mode = mode
    this.slug = slug
  }

  entry (key: number = ++this.#keys): Entry {
    return { key, value: valueOf(this.id, key) }
  }

  /** Its slug or status is about to change. */
  unsettle (): void {
    this.#settlesAt = Infinity
  }

  settle (withinMs: number = NEWS_MS): void {
    this.#settlesAt = performance.now() + withinMs
  }

  /** Whether every process had to know it as active, under its slug, from that time until now. */
  isSettledSince (time: number): boolean {
    return time > this.#settlesAt
  }
}
