// Makes one call of the transfer plugin in a process of its own, as the command line does, and prints what it cost.
import { timed } from '../growth/fleet.js'
import { openApp } from './app.js'

export interface Cost {
  /** As `Date.now()`. */
  readonly startedAt: number
  readonly ms: number
  /** How far the process's resident memory rose above what it had after the boot. */
  readonly megabytes: number
  readonly pauseMs?: number
}

const [url = '', migrations = '', method = '', args = ''] = process.argv.slice(2)
const app = await openApp(url, migrations)
const before = process.memoryUsage.rss()
let peak = before
let result: unknown
const sampler = setInterval(() => { peak = Math.max(peak, process.memoryUsage.rss()) }, 10)
const startedAt = Date.now()
const ms = await timed(async () => { result = await Reflect.get(app.tenancy.transfer, method)(...JSON.parse(args)) })
clearInterval(sampler)
await app.close()
const cost: Cost = { startedAt, ms, megabytes: (peak - before) / 1e6, pauseMs: Object(result).pauseMs }
console.log(JSON.stringify(cost))
