import { randomUUID } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { answersTo, taken, toClaim } from '../../core/registry/claims.js'
import type { StorePage, TenantRecord } from '../../core/registry/store.js'
import { redisUnavailable, type RedisLink } from '../../shared/redis/link.js'
import { Script } from '../../shared/redis/script.js'
import type { TenantKey } from '../../shared/tenant.js'
import { encodeMessage } from '../messages.js'

const MAX_TRIES = 100
const PAGE = 500

const FIND_BY_CLAIM = new Script(`
  local id = redis.call('hget', KEYS[2], ARGV[1])
  return id and redis.call('hget', KEYS[1], id)`)

/** Takes claims, among which `id:…` stands for an id. */
const FIND_BY_CLAIMS = new Script(`
  local records = {}
  for n, claim in ipairs(ARGV) do
    local id = claim:sub(1, 3) == 'id:' and claim:sub(4) or redis.call('hget', KEYS[2], claim)
    records[n] = id and redis.call('hget', KEYS[1], id)
  end
  return records`)

// Compare-and-swap: replaces one record, with its claims and index entries, if it is still as the caller read it. An
// empty string stands for no record. The `receipt` key makes the script safe to run twice.
const SWAP = new Script(`
  local records, claims, all, old_status, new_status, receipt, parents = unpack(KEYS)
  -- The client sends a command again if its answer was lost.
  if redis.call('exists', receipt) == 1 then return 'done' end
  local id, before, after, channel, message = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
  local gained, lost = cjson.decode(ARGV[6]), cjson.decode(ARGV[7])
  local current = redis.call('hget', records, id) or ''
  if current ~= before then return 'moved' end
  for _, claim in ipairs(gained) do
    if (redis.call('hget', claims, claim) or id) ~= id then return 'taken ' .. claim end
  end
  -- Out of memory, a script fails only if its first write takes more, so this one goes first.
  if after ~= '' then redis.call('hset', records, id, after) else redis.call('hdel', records, id) end
  for _, claim in ipairs(lost) do redis.call('hdel', claims, claim) end
  for _, claim in ipairs(gained) do redis.call('hset', claims, claim, id) end
  if ARGV[8] ~= '' then redis.call('zrem', parents, ARGV[8]) end
  if ARGV[9] ~= '' then redis.call('zadd', parents, 0, ARGV[9]) end
  redis.call('zrem', old_status, id)
  if after == '' then
    redis.call('zrem', all, id)
  else
    redis.call('zadd', all, 0, id)
    redis.call('zadd', new_status, 0, id)
  end
  redis.call('set', receipt, '', 'ex', 60)
  if message ~= '' then redis.call('publish', channel, message) end
  return 'done'`)

const parse = (json: unknown): TenantRecord | null => json === null || json === '' ? null : JSON.parse(String(json))

/** The record's member of the sorted set `parents`, or `''` if it has no parent. An id never contains a tab. */
const toParentEntry = (record: TenantRecord | null): string =>
  record?.parentId == null ? '' : `${record.parentId}\t${record.id}`

/**
 * Reads and writes tenant records in Redis. Format 1 has a hash of records, a hash of claims, and sorted sets that
 * index the ids: all of them, by status and by parent.
 */
export class RedisRecords {
  readonly #link: RedisLink
  readonly #prefix: string
  readonly #channel: string
  /** The latest update of each tenant in this process. The next one waits for it, so that they do not conflict. */
  readonly #lastUpdates = new Map<string, Promise<unknown>>()

  constructor (link: RedisLink, prefix: string, channel: string) {
    this.#link = link
    this.#prefix = prefix
    this.#channel = channel
  }

  async find (key: TenantKey): Promise<TenantRecord | null> {
    const record = parse(
      key.by === 'id'
        ? await this.#read(key.value)
        : await FIND_BY_CLAIM.run(this.#link, this.#toKeys('records', 'claims'), [toClaim(key)])
    )
    return record !== null && answersTo(record, key) ? record : null
  }

  async findByKeys (keys: readonly TenantKey[]): Promise<Array<TenantRecord | null>> {
    const found = await FIND_BY_CLAIMS.run(this.#link, this.#toKeys('records', 'claims'), keys.map(toClaim))
    return keys.map((key, index) => {
      const record = parse((found as unknown[])[index])
      return record !== null && answersTo(record, key) ? record : null
    })
  }

  async list ({ after, limit, status }: StorePage): Promise<TenantRecord[]> {
    const indexes =
      status === undefined ? this.#toKeys('ids') : this.#toKeys(...new Set(status.map((each) => `ids:${each}`)))
    const page: TenantRecord[] = []
    // A record can be removed between reading the index and reading the records. Keep reading until the page is full,
    // because the caller would take a short page for the last one.
    for (let from = after; page.length < limit;) {
      const wanted = limit - page.length
      const start = from === undefined ? '-' : `(${from}`
      const lists = await Promise.all(indexes.map(async (index) => {
        return await this.#link.call(async (client) => {
          return await client.zrangebylexBuffer(index, start, '+', 'LIMIT', 0, wanted)
        })
      }))
      const ids = [...new Set(lists.flat().sort(Buffer.compare).map(String))].slice(0, wanted)
      if (ids.length === 0) break
      const records = await this.#readMany(ids)
      page.push(...records.filter((record) => status?.some((each) => each === record.status) ?? true))
      from = ids.at(-1)
    }
    return page
  }

  async childrenOf (parentIds: readonly string[]): Promise<TenantRecord[]> {
    const index = `${this.#prefix}parents`
    const entries = await Promise.all(parentIds.map(async (id) => {
      return await this.#link.call(async (client) => await client.zrangebylex(index, `[${id}\t`, `(${id}\n`))
    }))
    const ids = [...new Set(entries.flat().map((entry) => entry.slice(entry.indexOf('\t') + 1)))]
    const wanted = new Set<string | null>(parentIds)
    // An entry of the index can be out of date, so the record itself decides.
    return (await this.#readMany(ids)).filter(({ parentId }) => wanted.has(parentId))
  }

  /**
   * Builds the index of parents from the records, unless that has been done. If a tenant moves in the meantime, its old
   * entry stays in the index. That is harmless, because readers check each entry against the record.
   */
  async indexParents (): Promise<void> {
    const mark = `${this.#prefix}parents:format`
    if (await this.#link.call(async (client) => await client.exists(mark)) === 1) return
    for (
      let page = await this.list({ limit: PAGE });
      page.length > 0;
      page = await this.list({ after: page.at(-1)?.id, limit: PAGE })
    ) {
      const members = page.map(toParentEntry).flatMap((entry) => entry === '' ? [] : [0, entry])
      if (members.length > 0) {
        await this.#link.call(async (client) => await client.zadd(`${this.#prefix}parents`, ...members))
      }
    }
    await this.#link.call(async (client) => await client.set(mark, '1'))
  }

  async insert (record: TenantRecord, notice: string | undefined): Promise<void> {
    if (!await this.#swap(record.id, '', record, notice)) throw taken(toClaim({ by: 'id', value: record.id }))
  }

  /** `change` returns `null` to remove the record. */
  async update (
    id: string,
    change: (record: TenantRecord) => TenantRecord | null,
    notice: string | undefined
  ): Promise<TenantRecord | null> {
    // The deadline is slightly less than the timeout, so that updates queued behind one that timed out fail at once,
    // and do not each wait for a timeout of their own.
    const deadline = performance.now() + this.#link.timeout * 0.9
    const write = (this.#lastUpdates.get(id) ?? Promise.resolve()).then(async () => {
      if (performance.now() > deadline) throw redisUnavailable(new Error('Earlier writes to this tenant took too long'))
      return await this.#update(id, change, notice)
    })
    const settled: Promise<unknown> = write
      .catch(() => {})
      .then(() => this.#lastUpdates.get(id) === settled && this.#lastUpdates.delete(id))
    this.#lastUpdates.set(id, settled)
    return await write
  }

  async #update (
    id: string,
    change: (record: TenantRecord) => TenantRecord | null,
    notice: string | undefined
  ): Promise<TenantRecord | null> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const before = await this.#read(id) ?? ''
      const current = parse(before)
      const next = current === null ? null : change(current)
      if (next === current || await this.#swap(id, before, next, notice)) return next
      await sleep(Math.random() * Math.min(2 ** tries, 50))
    }
    throw new Error(`The tenant changed ${MAX_TRIES} times while this write waited`)
  }

  /** Resolves to `false`, with nothing written, if the stored JSON is no longer `before`. */
  async #swap (id: string, before: string, next: TenantRecord | null, notice: string | undefined): Promise<boolean> {
    const previous = parse(before)
    const [had, has] = [previous?.claims ?? [], next?.claims ?? []]
    const keys = this.#toKeys(
      'records',
      'claims',
      'ids',
      `ids:${previous?.status}`,
      `ids:${next?.status}`,
      `receipt:${randomUUID()}`,
      'parents'
    )
    const reply = String(
      await SWAP.run(this.#link, keys, [
        id,
        before,
        next === null ? '' : JSON.stringify(next),
        this.#channel,
        notice === undefined ? '' : encodeMessage({ id, notice }),
        JSON.stringify(has.filter((claim) => !had.includes(claim))),
        JSON.stringify(had.filter((claim) => !has.includes(claim))),
        toParentEntry(previous),
        toParentEntry(next)
      ])
    )
    if (reply.startsWith('taken ')) throw taken(reply.slice('taken '.length))
    return reply === 'done'
  }

  async #read (id: string): Promise<string | null> {
    return await this.#link.call(async (client) => await client.hget(`${this.#prefix}records`, id))
  }

  /** Leaves out the ids that have no record. */
  async #readMany (ids: readonly string[]): Promise<TenantRecord[]> {
    if (ids.length === 0) return []
    const values = await this.#link.call(async (client) => await client.hmget(`${this.#prefix}records`, ...ids))
    return values.flatMap((json) => parse(json) ?? [])
  }

  #toKeys (...names: string[]): string[] {
    return names.map((name) => this.#prefix + name)
  }
}
