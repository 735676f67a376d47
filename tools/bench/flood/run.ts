import { sweep } from '../client.js'
import { figure, table } from '../report.js'
import { startServer } from '../server-process.js'
import type { Reading } from './server.js'

const STEPS = 10
const HOSTS_PER_STEP = 100_000
const MIB = 2 ** 20
/** Over 900,000 hosts this is about two bytes each, so nothing that is kept per host can hide in it. */
const MAX_GROWTH = 2 * MIB
const DEFAULT_CONCURRENCY = 10

/** Subdomains and custom domains in turn, since they are looked up differently. */
const unknownHost = (index: number): string => `nobody-${index}.${index % 2 === 0 ? 'bench' : 'elsewhere'}.test`

export async function run (): Promise<void> {
  console.log(`${figure(STEPS * HOSTS_PER_STEP)} distinct unknown hosts\n`)
  const server = await startServer<Reading>(new URL('server.ts', import.meta.url))
  const { port } = server
  const visitRealTenant = async (): Promise<void> => {
    await sweep({
      port,
      count: 1,
      hostOf: () => 'real.bench.test',
      isRight: ({ status, body }) => status === 200 && body === 'real'
    })
  }

  try {
    // It is left alone during the flood, because each visit would move it to the safe end of the cache.
    await visitRealTenant()
    const readings = [await server.read()]
    for (let step = 0; step < STEPS; step++) {
      await sweep({
        port,
        count: HOSTS_PER_STEP,
        hostOf: (index) => unknownHost(step * HOSTS_PER_STEP + index),
        isRight: ({ status, body }) => status === 404 && body.includes('FST_TENANCY_NOT_FOUND')
      })
      readings.push(await server.read())
    }
    await visitRealTenant()
    report(readings, await server.read())
  } finally {
    await server.stop()
  }
}

function report (readings: readonly Reading[], last: Reading): void {
  const headings =
    ['Unknown hosts', 'Heap after GC, MiB', 'Unknown hosts kept', 'Store calls', 'Most store calls at once']
  const rows = readings.map(({ heapBytes, unknownKept, storeCalls, mostAtOnce }, step) => [
    figure(step * HOSTS_PER_STEP),
    figure(heapBytes / MIB, 1),
    figure(unknownKept),
    figure(storeCalls),
    figure(mostAtOnce)
  ])
  console.log(table(headings, rows))
  const growth = last.heapBytes - (readings[1] as Reading).heapBytes
  console.log(`\nHeap growth after the first ${figure(HOSTS_PER_STEP)} hosts: ${figure(growth / MIB, 2)} MiB`)
  console.log(`New lookups for the cached real tenant: ${last.realLookups - 1}`)

  if (growth > MAX_GROWTH) throw new Error('The heap grows with the number of unknown hosts')
  if (last.mostAtOnce > DEFAULT_CONCURRENCY) {
    throw new Error(`The store saw more than ${DEFAULT_CONCURRENCY} calls at once`)
  }
  if (last.realLookups !== 1) throw new Error('The flood pushed the real tenant out of the cache')
}
