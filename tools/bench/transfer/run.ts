import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import type { FastifyInstance } from 'fastify'
import type { Isolation, TenantPool } from 'fastify-tenancy/postgres'
import { newDatabase, timed } from '../growth/fleet.js'
import { atMost } from '../growth/limit.js'
import { execute, withPostgres } from '../postgres.js'
import { figure, ratios, spread, table } from '../report.js'
import { openApp } from './app.js'
import type { Cost } from './call.js'
import { measureFenceCost } from './fence-cost.js'
import * as schema from './schema.js'

const ROUNDS = 3
const [SMALL, LARGE] = [100_000, 1_000_000]
const WRITES_PER_SECOND = 200
const MAX_WRITES = 100_000
const CALL = fileURLToPath(new URL('call.ts', import.meta.url))
const runProgram = promisify(execFile)

interface Bench {
  readonly app: FastifyInstance
  readonly url: string
  readonly folder: string
  call (method: string, ...args: unknown[]): Promise<Cost>
}

async function createTenant ({ app }: Bench, id: string, isolation: Isolation, rows: number): Promise<TenantPool> {
  await app.tenancy.tenants.create({ id, database: { isolation } })
  const pg = await app.tenancy.run(id, (scope) => scope.pg)
  await pg.query(`
    insert into projects (id, name) select n, 'Project ' || n from generate_series(1, ${schema.PROJECTS}) as n;
    insert into tasks (project, title, body, created)
    select 1 + n % ${schema.PROJECTS}, 'Task number ' || n, md5(n::text) || ', and "a few" more words about it',
      now() - n * interval '1 second'
    from generate_series(1, ${rows}) as n`)
  return pg
}

async function removeTenant ({ app }: Bench, id: string): Promise<void> {
  await app.tenancy.tenants.delete(id)
  await app.tenancy.tenants.purge(id, { releaseId: true })
}

async function compareWithDump (bench: Bench, id: string, rows: number): Promise<void> {
  const { app, url, folder, call } = bench
  const [archive, dump] = [join(folder, 'tenant.tar.gz'), join(folder, 'tenant.sql')]
  const dumpSchema = async (...flags: string[]): Promise<number> =>
    await timed(async () => await runProgram('pg_dump', [url, '--schema', `tenant_${id}`, '--no-acl', ...flags]))
  const times: Record<'dump' | 'gzip' | 'psql', number[]> = { dump: [], gzip: [], psql: [] }
  const costs: Record<'export' | 'import', Cost[]> = { export: [], import: [] }
  for (let round = 0; round < ROUNDS; round++) {
    times.dump.push(await dumpSchema('--file', dump))
    times.gzip.push(await dumpSchema('--file', `${dump}.gz`, '--compress', '1'))
    costs.export.push(await call('export', id, archive))
    const empty = await newDatabase(url, 'restored')
    await execute(url, 'checkpoint')
    times.psql.push(await timed(async () => await runProgram('psql', [empty, '-Xq1', '-vON_ERROR_STOP=1', '-f', dump])))
    await execute(url, 'drop database restored')
    await execute(url, 'checkpoint')
    costs.import.push(await call('import', archive, { id: 'copy', slug: 'copy' }))
    const { rows: [copied] } = await app.tenancy.run('copy', ({ pg }) => pg.query('select count(*)::int from tasks'))
    assert.equal(copied?.count, rows)
    await removeTenant(bench, 'copy')
  }
  const toMs = (all: Cost[]): number[] => all.map(({ ms }) => ms)
  const toMemory = (all: Cost[]): number[] => all.map(({ megabytes }) => megabytes)
  console.log(table([`${figure(rows)} rows`, 'Milliseconds', 'Extra memory, MB'], [
    ['`pg_dump`', spread(times.dump), ''],
    ['`pg_dump --compress 1`', spread(times.gzip), ''],
    ['`export`', spread(toMs(costs.export)), spread(toMemory(costs.export))],
    ['`psql`', spread(times.psql), ''],
    ['`import`', spread(toMs(costs.import)), spread(toMemory(costs.import))]
  ]))
  console.log(`\n${atMost('Export against pg_dump', ratios(toMs(costs.export), times.dump), 2)}`)
  console.log(atMost('Import against psql', ratios(toMs(costs.import), times.psql), 2))
  console.log(`${atMost('Extra memory in MB', toMemory([...costs.export, ...costs.import]), 100, 0)}\n`)
}

/**
 * Sends writes at a fixed rate, whether or not earlier ones have been answered. Resolves to the time of the slowest one
 * since the move began, which leaves out the boot of the mover and the opening of the first connections.
 */
async function writeUntil (pg: TenantPool, done: Promise<Cost>, perSecond: number): Promise<number> {
  const read = async (): Promise<Record<string, number> | undefined> => (await pg.query<Record<string, number>>(
    'select min(id)::int as first, (count(*) + sum(edits))::int as total from tasks'
  )).rows[0]
  const { first = 0, total = 0 } = await read() ?? {}
  const state = { isDone: false }
  done.catch(() => {}).finally(() => { state.isDone = true })
  const writes: Array<Promise<{ ms: number, endedAt: number }>> = []
  for (const start = performance.now(); !state.isDone && writes.length < MAX_WRITES; await sleep(2)) {
    while (writes.length < (performance.now() - start) * perSecond / 1000) {
      const [text, value] = writes.length % 2 === 0
        ? ["insert into tasks (project, title) values ($1, 'New')", 1 + writes.length % schema.PROJECTS]
        : ['update tasks set edits = edits + 1 where id = $1', first + writes.length % 1000]
      writes.push(timed(async () => await pg.query(text, [value])).then((ms) => ({ ms, endedAt: Date.now() })))
    }
  }
  const { startedAt } = await done
  const slowest = (await Promise.all(writes))
    .reduce((most, { ms, endedAt }) => endedAt < startedAt ? most : Math.max(most, ms), 0)
  assert.equal((await read())?.total, total + writes.length, 'A write was lost or doubled')
  return slowest
}

async function measureMoves (bench: Bench, id: string, rows: number, neighbour: TenantPool): Promise<number[]> {
  const { app, url, call } = bench
  const pg = await app.tenancy.run(id, (scope) => scope.pg)
  const lines: string[][] = []
  const waits: number[] = []
  for (const [from, to] of [['schema', 'row'], ['row', 'database'], ['database', 'schema']]) {
    await execute(url, 'checkpoint')
    // The delay lets both writers count their rows before the move begins.
    const moving = sleep(1000).then(async () => await call('move', id, { isolation: to }))
    const [wait, otherWait] = await Promise.all([
      writeUntil(pg, moving, WRITES_PER_SECOND),
      writeUntil(neighbour, moving, WRITES_PER_SECOND / 4)
    ])
    const { ms, pauseMs = NaN, megabytes } = await moving
    const figures = [pauseMs, wait, otherWait, megabytes].map((value) => figure(value))
    lines.push([`${from} to ${to}`, figure(ms / 1000, 1), ...figures])
    waits.push(wait)
    await app.tenancy.transfer.dropSource(id)
  }
  const columns = ['Seconds', 'Pause, ms', 'Slowest write, ms', "Neighbour's slowest, ms", 'Extra memory, MB']
  console.log(`${table([`Moving ${figure(rows)} rows`, ...columns], lines)}\n`)
  return waits
}

export async function run (): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), 'bench-transfer-'))
  await withPostgres({ projects: schema.projects, tasks: schema.tasks }, async (url, migrations) => {
    await measureFenceCost(url, migrations)
    const app = await openApp(url, migrations)
    const call: Bench['call'] = async (method, ...args) => JSON.parse(
      (await runProgram(process.execPath, ['--import=tsx', CALL, url, migrations, method, JSON.stringify(args)])).stdout
    )
    const bench = { app, url, folder, call }
    try {
      const neighbour = await createTenant(bench, 'neighbour', 'row', 10_000)
      for (const rows of [SMALL, LARGE]) {
        const id = `of${rows}`
        await createTenant(bench, id, 'schema', rows)
        await execute(url, 'vacuum analyze')
        await compareWithDump(bench, id, rows)
        const waits = await measureMoves(bench, id, rows, neighbour)
        console.log(`${atMost('The slowest write in ms', [Math.max(...waits)], 1000, 0)}\n`)
        await removeTenant(bench, id)
      }
    } finally {
      await app.close()
    }
  }).finally(async () => await rm(folder, { recursive: true, force: true }))
}
