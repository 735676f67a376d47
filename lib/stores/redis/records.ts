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

// Replaces one record if it is still as it was read. An empty text stands for no record.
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

/** A member of the set `parents`. No id holds a tab. */
const linkOf = (record: TenantRecord | null): string =>
  record?.parentId == null ? '' : `${record.parentId}\t${record.id}`

/**
 * The store's keys, in format 1: a hash of records, a hash of claims, and sorted sets of the ids, whole, by status and
 * by parent.
 */
export class Records {
  readonly #link: RedisLink
  readonly #prefix: string
  readonly #channel: string
  /** The last write of each id in this process, so that its own writes do not race each other. */
  readonly #turns = new Map<string, Promise<unknown>>()

  constructor (link: RedisLink, prefix: string, channel: string) {
    this.#link = link
    this.#prefix = prefix
    this.#channel = channel
  }

  async find (key: TenantKey): Promise<TenantRecord | null> {
    const record = parse(
      key.by === 'id'
        ? await this.#read(key.value)
        : await FIND_BY_CLAIM.run(this.#link, this.#keys('records', 'claims'), [toClaim(key)])
    )
    return record !== null && answersTo(record, key) ? record : null
  }

  async list ({ after, limit, status }: StorePage): Promise<TenantRecord[]> {
    const indexes =
      status === undefined ? this.#keys('ids') : this.#keys(...new Set(status.map((each) => `ids:${each}`)))
    const page: TenantRecord[] = []
    // A record can go between the two reads, and a page that came out short would be taken for the last.
    for (let from = after; page.length < limit;) {
      const wanted = limit - page.length
      const start = from === undefined ? '-' : `(${from}`
      const lists = await Promise.all(
        indexes.map(
          async (index) =>
            await this.#link.call(
              async (client) => await client.zrangebylexBuffer(index, start, '+', 'LIMIT', 0, wanted)
            )
        )
      )
      const ids = [...new Set(lists.flat().sort(Buffer.compare).map(String))].slice(0, wanted)
      if (ids.length === 0) break
      const records = await this.#link.call(async (client) => await client.hmget(`${this.#prefix}records`, ...ids))
      page.push(
        ...records
          .flatMap((json) => parse(json) ?? [])
          .filter((record) => status?.some((each) => each === record.status) ?? true)
      )
      from = ids.at(-1)
    }
    return page
  }

  async childrenOf (parentIds: readonly string[]): Promise<TenantRecord[]> {
    const links = await Promise.all(
      parentIds.map(
        async (id) =>
          await this.#link.call(
            async (client) => await client.zrangebylex(`${this.#prefix}parents`, `[${id}\t`, `(${id}\n`)
          )
      )
    )
    const ids = [...new Set(links.flat().map((link) => link.slice(link.indexOf('\t') + 1)))]
    const records =
      ids.length === 0
        ? []
        : await this.#link.call(async (client) => await client.hmget(`${this.#prefix}records`, ...ids))
    const wanted = new Set<string | null>(parentIds)
    return records.flatMap((json) => parse(json) ?? []).filter(({ parentId }) => wanted.has(parentId))
  }

  /**
   * Once, for records from before there was such an index. A link that a move outdates meanwhile is harmless: readers
   * check it.
   */
  async indexParents (): Promise<void> {
    const mark = `${this.#prefix}parents:format`
    if (await this.#link.call(async (client) => await client.exists(mark)) === 1) return
    for (
      let page = await this.list({ limit: PAGE });
      page.length > 0;
      page = await this.list({ after: page.at(-1)?.id, limit: PAGE })
    ) {
      const members = page.map(linkOf).flatMap((link) => link === '' ? [] : [0, link])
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
    // A little short of the limit, so that those queued behind a write that timed out fail along with it.
    const deadline = performance.now() + this.#link.timeout * 0.9
    const write = (this.#turns.get(id) ?? Promise.resolve()).then(async () => {
      if (performance.now() > deadline) throw redisUnavailable(new Error('Earlier writes to this tenant took too long'))
      return await this.#update(id, change, notice)
    })
    const turn: Promise<unknown> = write
      .catch(() => {})
      .then(() => this.#turns.get(id) === turn && this.#turns.delete(id))
    this.#turns.set(id, turn)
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

  async #swap (id: string, before: string, next: TenantRecord | null, notice: string | undefined): Promise<boolean> {
    const previous = parse(before)
    const [had, has] = [previous?.claims ?? [], next?.claims ?? []]
    const keys = this.#keys(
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
        linkOf(previous),
        linkOf(next)
      ])
    )
    if (reply.startsWith('taken ')) throw taken(reply.slice('taken '.length))
    return reply === 'done'
  }

  async #read (id: string): Promise<string | null> {
    return await this.#link.call(async (client) => await client.hget(`${this.#prefix}records`, id))
  }

  #keys (...names: string[]): string[] {
    return names.map((name) => this.#prefix + name)
  }
}
