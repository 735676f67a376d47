import { machine } from '../bench/report.js'
import { Tally } from './checks/tally.js'
import { drill } from './drill.js'
import { FAULTS } from './faults/schedule.js'
import { parseOptions, type Options } from './options.js'
import { printVerdicts } from './report.js'
import { Cleanup } from './rig/cleanup.js'

/** With --minutes, this stops a run that gets nowhere. */
const SPARE_REQUESTS_PER_ROUND = 500_000

let options: Options
try {
  options = parseOptions(process.argv.slice(2), Object.keys(FAULTS))
} catch (error) {
  console.error((error as Error).message)
  process.exit(2)
}

const tally = new Tally()
const cleanup = new Cleanup()
const maxRequests = options.operations + options.rounds * SPARE_REQUESTS_PER_ROUND

const cutShort = new Promise<never>((_resolve, reject) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => reject(new Error(`stopped by ${signal}`)))
  }
  process.on('uncaughtException', reject)
  setTimeout(() => reject(new Error(`not done in ${options.minutes} minutes`)), options.minutes * 60_000)
  setInterval(() => tally.requests > maxRequests && reject(new Error(`not done in ${maxRequests} requests`)), 1000)
})

console.log(`${machine()}\nSeed ${options.seed}, sabotage: ${options.sabotage.join() || 'none'}\n`)
await Promise.race([drill(options, tally, cleanup), cutShort]).catch((error: Error) =>
  tally.find('proof', 'the run ended early', error.message)
)
const exitCode = tally.findings.size === 0 ? 0 : 1
printVerdicts(tally)
await cleanup.run()
process.exit(exitCode)
