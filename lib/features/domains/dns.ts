import { Resolver } from 'node:dns/promises'
import { isObject } from '../../shared/checks.js'
import { closed } from '../../shared/errors.js'
import { normalizeHost } from '../../shared/host.js'
import { withDeadline } from '../../shared/time.js'
import type { DomainResolver } from './types.js'

/** The time limit of a task, with all of its queries. An app's own resolver may wait much longer than this. */
const TIMEOUT = 5000
/** The only errors that are answers: the name does not exist, or it has no record of that type. */
const EMPTY_ANSWERS: readonly unknown[] = ['ENOTFOUND', 'ENODATA']

/** What a task gives if DNS did not answer. It says nothing about the records. */
export class DnsFailure {
  /** Such as `ESERVFAIL` or `ETIMEOUT`. */
  readonly code: string

  constructor (error: unknown) {
    this.code = isObject(error) && typeof error.code === 'string' ? error.code : 'EFAIL'
  }
}

/** The plugin's DNS queries. Each finds nothing if there is no record, and rejects if there is no answer. */
export class Dns {
  readonly #resolver: DomainResolver
  readonly #ownResolver: Resolver | undefined
  readonly #cancels = new Set<() => void>()
  #isClosed = false

  constructor (resolver: DomainResolver | undefined) {
    this.#resolver = resolver ?? (this.#ownResolver = new Resolver({ timeout: 1500, tries: 2 }))
  }

  /** Runs a task that makes queries. It rejects only if the app closes. */
  async attempt<T> (task: () => Promise<T>): Promise<T | DnsFailure> {
    if (this.#isClosed) throw closed()
    let cancel = (): void => {}
    const canceled = new Promise<never>((_resolve, reject) => { cancel = () => reject(closed()) })
    this.#cancels.add(cancel)
    try {
      const late = (): Error => Object.assign(new Error('DNS did not answer'), { code: 'ETIMEOUT' })
      return await withDeadline(Promise.race([task(), canceled]), TIMEOUT, late)
    } catch (error) {
      if (this.#isClosed) throw closed()
      return new DnsFailure(error)
    } finally {
      this.#cancels.delete(cancel)
    }
  }

  /** A long value arrives in pieces, which are joined. */
  async findTexts (name: string): Promise<string[]> {
    return (await orEmpty(this.#resolver.resolveTxt(name))).map((pieces) => pieces.join(''))
  }

  async findAlias (name: string): Promise<string | undefined> {
    const [alias] = await orEmpty(this.#resolver.resolveCname(name))
    return alias === undefined ? undefined : normalizeHost(alias) ?? alias
  }

  async findAddresses (name: string): Promise<string[]> {
    const lists = await Promise.all([orEmpty(this.#resolver.resolve4(name)), orEmpty(this.#resolver.resolve6(name))])
    return lists.flatMap((addresses) => addresses.toSorted())
  }

  /** Whether a zone starts at this name. An alias is ruled out first, because a query for its SOA would follow it. */
  async startsZone (name: string): Promise<boolean> {
    if (await this.findAlias(name) !== undefined) return false
    return (await orEmpty(this.#resolver.resolveSoa(name).then((record) => [record]))).length > 0
  }

  /** The app's own resolver is left alone, since the app may use it for other queries. */
  close (): void {
    this.#isClosed = true
    for (const cancel of this.#cancels) cancel()
    this.#ownResolver?.cancel()
  }
}

async function orEmpty<T> (answer: Promise<T[]>): Promise<T[]> {
  try {
    return await answer
  } catch (error) {
    if (isObject(error) && EMPTY_ANSWERS.includes(error.code)) return []
    throw error
  }
}
