import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { figure, ratios, spread, table } from '../report.js'
import { loadRegistry, newDatabase } from './fleet.js'
import { atMost, SAME } from './limit.js'
import type { Sample } from './sample.js'

const SIZES = [1000, 10_000, 100_000]
const ROUNDS = 7
const MEASURES: ReadonlyArray<readonly [key: keyof Sample, title: string, unit: string, digits: number]> = [
  ['boot', 'Boot', 'ms', 0],
  ['bootHeap', 'Heap after boot', 'MiB', 1],
  ['usedHeap', 'Heap in use', 'MiB', 1],
  ['cached', 'Cached lookup', 'µs', 2],
  ['uncached', 'Uncached lookup', 'µs', 0],
  ['firstPage', 'First page', 'ms', 1],
  ['lastPage', 'Last page', 'ms', 1],
  ['creation', 'Creation', 'ms', 1]
]

async function takeSample (url: string, migrations: string, size: number): Promise<Sample> {
  const file = fileURLToPath(new URL('sample.ts', import.meta.url))
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--expose-gc', '--import=tsx', file, url, migrations, String(size)],
    { timeout: 60_000 }
  )
  return JSON.parse(stdout)
}

export async function compareRegistries (serverUrl: string, migrations: string): Promise<void> {
  const registries: Array<{ size: number, url: string, samples: Sample[] }> = []
  for (const size of SIZES) {
    const url = await newDatabase(serverUrl, `registry_${size}`)
    await loadRegistry(url, migrations, size)
    registries.push({ size, url, samples: [] })
  }
  for (let round = 0; round < ROUNDS; round++) {
    const first = round % SIZES.length
    for (const { size, url, samples } of [...registries.slice(first), ...registries.slice(0, first)]) {
      samples.push(await takeSample(url, migrations, size))
    }
  }

  const rows = MEASURES.map(([key, title, unit, digits]) => {
    const columns = registries.map(({ samples }) => samples.map((sample) => sample[key]))
    const growth = ratios(columns.at(-1) ?? [], columns[0] ?? [])
    return {
      cells: [`${title}, ${unit}`, ...columns.map((column) => spread(column, digits)), spread(growth, 2)],
      verdict: atMost(`${title}, largest against smallest`, growth, SAME)
    }
  })
  console.log(
    table(
      ['Tenants', ...SIZES.map((size) => figure(size)), 'Largest against smallest'],
      rows.map(({ cells }) => cells)
    )
  )
  console.log(`\n${rows.map(({ verdict }) => verdict).join('\n')}\n`)
}
