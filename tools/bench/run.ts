import { machine } from './report.js'

/** A benchmark prints its own figures, and throws if an answer is wrong. */
const BENCHMARKS = new Map<string, () => Promise<{ run (): Promise<void> }>>([
  ['http', async () => await import('./http/run.js')],
  ['expiry', async () => await import('./expiry/run.js')],
  ['redis', async () => await import('./redis/run.js')],
  ['jobs', async () => await import('./jobs/run.js')],
  ['flood', async () => await import('./flood/run.js')],
  ['database', async () => await import('./database/run.js')],
  ['prepared', async () => await import('./prepared/run.js')],
  ['indexes', async () => await import('./indexes/run.js')],
  ['roles', async () => await import('./roles/run.js')],
  ['layers', async () => await import('./layers/run.js')],
  ['budget', async () => await import('./budget/run.js')],
  ['fairness', async () => await import('./fairness/run.js')],
  ['sharing', async () => await import('./sharing/run.js')],
  ['context', async () => await import('./context/run.js')],
  ['migrations', async () => await import('./migrations/run.js')],
  ['signups', async () => await import('./signups/run.js')],
  ['usage', async () => await import('./usage/run.js')],
  ['transfer', async () => await import('./transfer/run.js')],
  ['growth', async () => await import('./growth/run.js')]
])

const known = [...BENCHMARKS.keys()]
const names = process.argv.length > 2 ? process.argv.slice(2) : known
const unknown = names.find((name) => !BENCHMARKS.has(name))
if (unknown !== undefined) {
  console.error(`There is no benchmark "${unknown}". Choose from: ${known.join(', ')}`)
  process.exit(2)
}

console.log(machine())
for (const name of names) {
  console.log(`\n## ${name}\n`)
  try {
    await (await BENCHMARKS.get(name)?.())?.run()
  } catch (error) {
    console.error(`The ${name} benchmark failed: ${(error as Error).message}`)
    process.exitCode = 1
  }
}
