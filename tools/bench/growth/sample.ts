// One app from its boot to its close, in a process of its own. It prints a Sample.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { median } from '../report.js'
import { assertOwnNote, createChecked, idOf, openApp, slugOf, timed } from './fleet.js'

export type Sample = Record<
  'boot' | 'bootHeap' | 'uncached' | 'cached' | 'usedHeap' | 'firstPage' | 'lastPage' | 'creation',
  number
>

const ACTIVE = 1000
const CACHED_PASSES = 100
const PAGE = 100
const REPEATS = 20

const [url = '', migrations = '', sizeText] = process.argv.slice(2)
const size = Number(sizeText)

async function heap (): Promise<number> {
  await nextTurn()
  globalThis.gc?.()
  return process.memoryUsage().heapUsed / 2 ** 20
}

async function medianOf (measure: (turn: number) => Promise<number>): Promise<number> {
  const times: number[] = []
  for (let turn = 0; turn < REPEATS; turn++) times.push(await measure(turn))
  return median(times)
}

const start = performance.now()
const app = await openApp(url, migrations, 'row')
const boot = performance.now() - start
const bootHeap = await heap()
const { tenants, stats } = app.tenancy

// Evenly spread over the registry, and no neighbours in turn.
const active = Array.from({ length: ACTIVE }, (_, turn) => (((turn * 387) % ACTIVE) * size) / ACTIVE).map((index) => ({
  id: idOf(index),
  slug: slugOf(index)
}))

/** Resolves to microseconds for each lookup. */
async function lookUp (passes: number): Promise<number> {
  const ms = await timed(async () => {
    for (let pass = 0; pass < passes; pass++) {
      for (const { id, slug } of active) assert.equal((await tenants.findBySlug(slug))?.id, id)
    }
  })
  assert.equal(stats().lookups.misses, ACTIVE)
  return 1000 * ms / passes / ACTIVE
}

async function page (from: number): Promise<number> {
  let ids: string[] = []
  const ms = await timed(async () => {
    ids = (await tenants.list({ limit: PAGE, after: from === 0 ? undefined : idOf(from - 1) })).map(({ id }) => id)
  })
  assert.deepEqual(ids, Array.from({ length: PAGE }, (_, offset) => idOf(from + offset)))
  return ms
}

const uncached = await lookUp(1)
const cached = await lookUp(CACHED_PASSES)
for (const { id } of active.slice(0, PAGE)) await assertOwnNote(app, id)
const usedHeap = await heap()
const firstPage = await medianOf(async () => await page(0))
const lastPage = await medianOf(async () => await page(size - PAGE))
const creation = await medianOf(async (turn) => await createChecked(app, `u${Date.now()}-${turn}`))
await app.close()
console.log(
  JSON.stringify({ boot, bootHeap, uncached, cached, usedHeap, firstPage, lastPage, creation } satisfies Sample)
)
