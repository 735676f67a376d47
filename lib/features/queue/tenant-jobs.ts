import type { Operate } from './bullmq-internals/scripts.js'
import type { JobType } from './types.js'

/** The states that have an index for each tenant, besides `waiting`. */
const INDEXED = ['delayed', 'completed', 'failed'] as const
const PAGE = 500

async function scan (readPage: (cursor: string) => Promise<string>): Promise<void> {
  let cursor = '0'
  do cursor = await readPage(cursor); while (cursor !== '0')
}

/** Counts, lists and drains one tenant's jobs on one queue, through that tenant's indexes. */
export class TenantJobs {
  readonly #operate: Operate
  readonly #tag: string

  constructor (operate: Operate, tag: string) {
    this.#operate = operate
    this.#tag = tag
  }

  /** Gives rounds to the jobs that another program has added. */
  async importJobs (): Promise<{ event: string, mayLackJobs: boolean, mayHaveSurplus: boolean }> {
    for (;;) {
      const [isImported, event, mayLackJobs, mayHaveSurplus] = await this.#operate('checkIndexes', this.#tag)
      if (isImported === 1) return { event, mayLackJobs: mayLackJobs === 1, mayHaveSurplus: mayHaveSurplus === 1 }
    }
  }

  /** An earlier release or a dashboard changes jobs without their indexes. If none has, this is one short call. */
  async repairIndexes (): Promise<void> {
    const { event, mayLackJobs, mayHaveSurplus } = await this.importJobs()
    if (mayLackJobs) {
      for (const state of INDEXED) await scan(async (cursor) => await this.#operate('fillIndexes', state, cursor))
      await this.#operate('noteFilled', event)
    }
    if (mayHaveSurplus) {
      for (const state of ['waiting', ...INDEXED]) {
        await scan(async (cursor) => await this.#operate('pruneIndex', this.#tag, state, cursor))
      }
      await this.#operate('notePruned', this.#tag, event)
    }
  }

  async count (types: readonly JobType[]): Promise<number[]> {
    await this.repairIndexes()
    return await this.#operate('count', this.#tag, ...types)
  }

  /** Returns stored ids. As in BullMQ, the range applies to each type, and a negative index counts from the end. */
  async list (types: readonly JobType[], start: number, end: number, asc: boolean): Promise<string[]> {
    const counts = await this.count(types)
    const found = new Set<string>()
    for (const [index, type] of types.entries()) {
      const count = counts[index] ?? 0
      const first = Math.max(start < 0 ? count + start : start, 0)
      const last = Math.min(end < 0 ? count + end : end, count - 1)
      const [from, to] = asc ? [first, last] : [count - 1 - last, count - 1 - first]
      const ids: string[] = []
      for (let rank = from; rank <= to; rank += PAGE) {
        ids.push(...await this.#operate('list', this.#tag, type, rank, Math.min(rank + PAGE - 1, to)))
      }
      for (const id of asc ? ids : ids.reverse()) found.add(id)
    }
    return [...found]
  }

  async drain (includesDelayed: boolean): Promise<void> {
    await this.repairIndexes()
    // Delayed jobs go first, because one that comes due meanwhile is then found among the waiting jobs.
    if (includesDelayed) await this.#drainIndex('delayed', ['delayed'])
    await this.#drainIndex('waiting', ['waiting', 'prioritized'])
  }

  /** Looks at no more jobs than there were at the start, so that it ends even if jobs are still being added. */
  async #drainIndex (index: string, types: readonly JobType[]): Promise<void> {
    let left = (await this.#operate('count', this.#tag, ...types)).reduce((sum, count) => sum + count, 0)
    let skip = 0
    while (left > 0) {
      const [seen, kept] = await this.#operate('drain', this.#tag, index, skip, left)
      if (seen === 0) return
      left -= seen
      skip += kept
    }
  }
}
