// The files in this folder hold everything in the package that depends on undocumented parts of BullMQ.
import { QueueKeys, RedisConnection } from 'bullmq'
import { TenancyError } from '../../../shared/errors.js'

const KEYS = [
  '', 'repeat', 'delayed', 'de', 'wait', 'prioritized', 'waiting-children', 'active', 'completed', 'failed', 'stalled',
  'events', 'marker', 'pc', 'limiter', 'meta'
]

const TAKES_JOBS = [
  /"RPOPLPUSH", waitKey/, /"ZPOPMIN"/, /"LPUSH", targetKey/, /':lock'/, /0x1000 - 1, "LIMIT", 0, 1000\)/,
  /"INCR", rateLimiterKey/
]

/** What `lua/hooks.ts` expects to find in BullMQ's scripts. */
const SCRIPTS: Readonly<Record<string, readonly RegExp[]>> = {
  addStandardJob: [/'RPUSH' or 'LPUSH'/, /"ZADD", markerKey, 0, "0"/],
  addPrioritizedJob: [/"ZADD", prioritizedKey, score, jobId/, /priority \* 0x100000000/],
  addDelayedJob: [/"ZADD", delayedKey, score, jobId/],
  moveToActive: TAKES_JOBS,
  moveToFinished: [...TAKES_JOBS, /"LREM", KEYS\[2\], -1, jobId/, /"DEL", jobKey, jobKey \.\. ':logs'/]
}

/** Collects the scripts that BullMQ would define on a client. */
function readScripts (): Map<string, string> {
  const scripts = new Map<string, string>()
  const defineCommand = (name: string, { lua }: { lua: string }): unknown => scripts.set(name.replace(/:.*/, ''), lua)
  Reflect.get(RedisConnection.prototype, 'loadCommands')?.call({ _client: { defineCommand } }, 'check')
  return scripts
}

/**
 * Runs at boot. With another layout of keys, a purge would report success and leave a tenant's jobs in Redis. With
 * other scripts, a paused tenant's jobs would run.
 */
export function assertKnownBullmq (): void {
  const keys = new QueueKeys('prefix').getKeys('queue')
  const scripts = readScripts()
  const hasKnownScripts = Object.entries(SCRIPTS).every(([name, patterns]) =>
    [/local rcall = redis\.call/, /XADD/, ...patterns].every((pattern) => pattern.test(scripts.get(name) ?? ''))
  )
  if (hasKnownScripts && KEYS.every((name) => keys[name] === `prefix:queue:${name}`)) return
  throw new TenancyError(
    'UNSUPPORTED',
    'This version of BullMQ stores its jobs in a way that this release does not know. Use BullMQ 6.0 to 6.9, or ' +
      'upgrade fastify-tenancy'
  )
}
