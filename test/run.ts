// Runs tap test files side by side on one Postgres: run.ts [--suite=default|unit|release] [--jobs=N] [FILE|FOLDER...]
// It takes the place of tap's command, whose loaders cost several seconds for each file.
import { rmSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join, resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { forEachLimited } from '../lib/shared/concurrency.js'
import { compileCheckout, createScratchFolder } from './runner/compiled-copy.js'
import { runFile } from './runner/run-file.js'
import { startSharedPostgres } from './runner/shared-postgres.js'
import { findTests, isRelease, isUnit, ROOT, runsAlone, slowestFirst, SUITES } from './runner/suites.js'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    suite: { type: 'string', default: 'default' },
    // More than the cores, because a file spends part of its time waiting.
    jobs: { type: 'string', default: String(Math.min(availableParallelism() + 1, 8)) }
  }
})
const jobs = Number(values.jobs)
if (!Object.hasOwn(SUITES, values.suite)) throw new Error(`--suite must be one of: ${Object.keys(SUITES).join(', ')}`)
if (!Number.isInteger(jobs) || jobs < 1) throw new Error('--jobs must be a whole number above 0')

const files = slowestFirst(
  positionals.length > 0
    ? positionals.flatMap((path) => findTests(resolve(path)))
    : findTests(join(ROOT, 'test')).filter(SUITES[values.suite])
)

const interruption = new AbortController()
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => interruption.abort())
// The reader has gone, as in `npm test | head`.
process.stdout.on('error', () => interruption.abort())

const compiled = createScratchFolder('compiled-')
process.on('exit', () => rmSync(compiled, { recursive: true, force: true }))
const [server] = await Promise.all([
  files.every(isUnit) ? undefined : startSharedPostgres(jobs),
  files.every(isRelease) ? undefined : compileCheckout(compiled)
])

function run (file: string) {
  const options = { env: { TEST_POSTGRES_URL: server?.url }, signal: interruption.signal }
  // The release tests examine the checkout itself.
  return isRelease(file)
    ? runFile(['--import=tsx', file], { ...options, cwd: ROOT })
    : runFile(['--enable-source-maps', file.replace(/\.ts$/, '.js')], { ...options, cwd: compiled })
}

const failedFiles: string[] = []
const skips = new Set<string>()
let passed = 0
let failed = 0

async function runAndCount (file: string): Promise<void> {
  if (interruption.signal.aborted) return
  const start = performance.now()
  const result = await run(file)
  const seconds = ((performance.now() - start) / 1000).toFixed(1)
  console.log(`${result.failed === 0 ? 'ok' : 'not ok'} ${file} (${result.passed} passed in ${seconds} s)`)
  if (result.details !== '') console.log(result.details)
  if (result.failed > 0) failedFiles.push(file)
  for (const reason of result.skips) skips.add(reason)
  passed += result.passed
  failed += result.failed
}

await forEachLimited(files.filter((file) => !runsAlone(file)), jobs, runAndCount)
for (const file of files.filter(runsAlone)) await runAndCount(file)
await server?.stop()

for (const reason of skips) console.log(`Skipped: ${reason}`)
for (const file of failedFiles) console.log(`Failed: ${file}`)
if (files.length === 0 || interruption.signal.aborted) {
  console.log(files.length === 0 ? 'Failed: no test file was found' : 'Failed: the run was interrupted')
  failed++
}
console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed === 0 ? 0 : 1
