import type { FastifyBaseLogger } from 'fastify'
import { toSafeName } from '../../../shared/names.js'
import { clearSocketTimeoutOnClose } from '../../../shared/redis/ioredis-internals.js'
import { checkClient, RedisLink } from '../../../shared/redis/link.js'
import type { Script } from '../../../shared/redis/script.js'
import { WriteMonitor } from '../../../shared/redis/write-monitor.js'
import { findMonth, type DayRange } from '../periods.js'
import { toPurgeMark } from './purge-marks.js'
import { APPLY, FLUSH, PURGE, READ } from './redis-scripts.js'
import type { Account, AccountUsage, Batch, Operation, QuotaUse, Reading, Result, UsageStore } from './store.js'

const SUBJECT = 'The option redis of the limits plugin'

type AccountReply = [] | [stored: Buffer, quotas: Buffer[], months: Buffer[][]]

const toNumber = (text: Buffer): number | null => text.length === 0 ? null : Number(text)

function toArgument (account: Account): object {
  return { name: toSafeName(account.id), mark: toPurgeMark(account), hasIncarnation: account.incarnation !== '' }
}

function * toPairs (fields: readonly Buffer[]): Generator<[string, string]> {
  for (let index = 0; index < fields.length; index += 2) yield [String(fields[index]), String(fields[index + 1])]
}

function toUsage (reply: AccountReply, { from, to }: DayRange): AccountUsage | null {
  if (reply.length === 0) return null
  const [stored, quotaFields, months] = reply
  const quotas = new Map<string, QuotaUse>()
  for (const [name, text] of toPairs(quotaFields)) {
    const [day = 0, inDay = 0, inMonth = 0, total = 0] = text.split(' ').map(Number)
    quotas.set(name, { day, inDay, inMonth, total })
  }
  const counts = new Map<string, number>()
  for (const [field, amount] of toPairs(months.flat())) {
    const day = Number.parseInt(field)
    const name = field.slice(field.indexOf(':') + 1)
    if (day >= from && day <= to) counts.set(name, (counts.get(name) ?? 0) + Number(amount))
  }
  return { quotas, counts, storedBytes: toNumber(stored) }
}

/**
 * The store has its own connection. The app's client would send an unanswered command again after a reconnect, which
 * would count it twice, and the app may close that client before the last counts are stored.
 */
export async function openRedisStore (
  given: unknown,
  namespace: string,
  timeout: number,
  log: FastifyBaseLogger
): Promise<UsageStore> {
  const client = checkClient(SUBJECT, given).duplicate({
    lazyConnect: true,
    enableOfflineQueue: false,
    autoResendUnfulfilledCommands: false,
    maxRetriesPerRequest: 0,
    reconnectOnError: null,
    retryStrategy: (attempt: number): number => Math.min(attempt * 100, 1000),
    enableAutoPipelining: false,
    commandTimeout: undefined,
    socketTimeout: Math.max(timeout, 2000)
  })
  clearSocketTimeoutOnClose(client)
  let isReported = false
  client.on('ready', () => { isReported = false })
  client.on('error', (err) => {
    if (!isReported) log.error({ err }, 'the Redis connection for usage failed')
    isReported = true
  })
  const link = new RedisLink(client, timeout)
  try {
    await link.check(SUBJECT)
  } catch (error) {
    client.disconnect()
    throw error
  }
  const memory = await link.call(async () => await client.info('memory')).catch(() => '')
  if (/^maxmemory_policy:(?:allkeys|volatile)/m.test(memory) && !/^maxmemory:0\s/m.test(memory)) {
    log.warn('Redis may evict usage, which resets quotas and loses counts. Set its maxmemory-policy to noeviction')
  }
  return new RedisUsageStore(link, `tenancy:v1:${namespace}:usage:`, log)
}

class RedisUsageStore implements UsageStore {
  readonly kind = 'redis'
  clockShift = 0
  readonly #link: RedisLink
  readonly #prefix: string
  readonly #monitor: WriteMonitor

  constructor (link: RedisLink, prefix: string, log: FastifyBaseLogger) {
    this.#link = link
    this.#prefix = prefix
    this.#monitor = new WriteMonitor(link, prefix, log)
    this.#monitor.start()
  }

  async apply (account: Account, operations: readonly Operation[]): Promise<{ now: number, results: Result[] | null }> {
    const [now, replies] =
      await this.#run<[Buffer, Array<[Buffer, Buffer]>?]>(APPLY, { account: toArgument(account), operations })
    const results = replies?.map(([status, used]) => ({ status: String(status), used: toNumber(used) }) as Result)
    return { now: Number(now), results: results ?? null }
  }

  async flush ({ writer, sequence, entries }: Batch): Promise<{ now: number }> {
    const rows = entries.map(({ account, day, since, counts }) =>
      ({ account: toArgument(account), day, since: account.incarnation === '' ? since : undefined, counts }))
    const [now] = await this.#run<[Buffer]>(FLUSH, { writer, sequence, entries: rows })
    return { now: Number(now) }
  }

  async read (accounts: readonly Account[], days: DayRange, writer: string): Promise<Reading> {
    const months: number[] = []
    for (let day = days.from; day <= days.to; day = findMonth(day).to + 1) months.push(day)
    const [now, sequence, replies] =
      await this.#run<[Buffer, Buffer, AccountReply[]]>(READ, { accounts: accounts.map(toArgument), months, writer })
    return { now: Number(now), sequence: Number(sequence), accounts: replies.map((reply) => toUsage(reply, days)) }
  }

  async purge (account: Account): Promise<void> {
    await this.#run(PURGE, { account: toArgument(account) })
  }

  /** The keys expire by themselves. */
  async sweep (): Promise<boolean> {
    return false
  }

  /** Redis refuses this like any other write. It stores nothing, because the key never exists. */
  async check (): Promise<void> {
    await this.#link.call(async (client) => await client.set(`${this.#prefix}write-check`, '', 'XX'))
  }

  async close (): Promise<void> {
    this.#monitor.stop()
    this.#link.client.disconnect()
  }

  async #run<Reply> (script: Script, given: object): Promise<Reply> {
    return await script.run(this.#link, [], [this.#prefix, this.clockShift, JSON.stringify(given)]) as Reply
  }
}
