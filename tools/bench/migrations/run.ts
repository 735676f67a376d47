import assert from 'node:assert/strict'
import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantDatabase from 'fastify-tenancy/database'
import { idOf, loadRegistry, newDatabase, openApp, timed } from '../growth/fleet.js'
import { atMost, SAME } from '../growth/limit.js'
import * as schema from '../growth/schema.js'
import { execute, withPostgres } from '../postgres.js'
import { figure, ratios, spread, table } from '../report.js'

const ROUNDS = 3
/** Twice the work may take this much longer and still count as linear. */
const LINEAR = 2 * SAME
const TENANT = "nullif(current_setting('tenancy.tenant_id', true), '')"

let databases = 0

const tenantTableSql = (name: string): string => `
  create table ${name} (id serial, tenant_id text not null default ${TENANT}, primary key (tenant_id, id));
  alter table ${name} enable row level security;
  create policy tenancy_base on ${name} using (true);
  create policy tenancy_isolation on ${name} as restrictive using (tenant_id = ${TENANT});`

/** Gives the work an app with a database of its own, and a folder with these migrations. */
async function withApp<T> (
  serverUrl: string,
  scripts: readonly string[],
  work: (app: FastifyInstance, url: string) => Promise<T>
): Promise<T> {
  const folder = await mkdtemp(join(tmpdir(), 'bench-folder-'))
  const url = await newDatabase(serverUrl, `folder_${++databases}`)
  const app = Fastify()
  try {
    for (const [index, text] of scripts.entries()) await writeFile(join(folder, `${index}_step.sql`), text)
    await app.register(tenancy, { centralDomains: ['bench.test'] })
    await app.register(tenantDatabase, { url, migrations: folder })
    return await work(app, url)
  } finally {
    await app.close()
    await rm(folder, { recursive: true, force: true })
  }
}

/** Prints the time for each size, and how that of the last compares with the one before it. The sizes take turns. */
async function compareSizes (
  title: string,
  sizes: readonly number[],
  limit: number,
  measure: (size: number) => Promise<number>
): Promise<void> {
  const times = new Map(sizes.map((size): [number, number[]] => [size, []]))
  for (let round = 0; round < ROUNDS; round++) {
    for (const size of round % 2 === 0 ? sizes : sizes.toReversed()) times.get(size)?.push(await measure(size))
  }
  const [before = [], last = []] = [...times.values()].slice(-2)
  console.log(table([title, 'Milliseconds'], [...times].map(([size, samples]) => [figure(size), spread(samples, 1)])))
  console.log(
    `\n${atMost(`${figure(sizes.at(-1) ?? 0)} against ${figure(sizes.at(-2) ?? 0)}`, ratios(last, before), limit)}\n`
  )
}

async function firstRowTenant (serverUrl: string, count: number): Promise<number> {
  return await withApp(
    serverUrl,
    Array.from({ length: count }, (_, index) => tenantTableSql(`t${index}`)),
    async (app) => {
      const ms = await timed(async () => await app.tenancy.tenants.create({ id: 'a', database: { isolation: 'row' } }))
      await app.tenancy.run(
        'a',
        async ({ db }) => await db.execute(`insert into t0 default values; insert into t${count - 1} default values`)
      )
      return ms
    }
  )
}

async function statementByStatement (serverUrl: string, count: number): Promise<number> {
  const inserts = 'insert into t values (1);\n'.repeat(count - 1)
  const script = `-- tenancy:no-transaction\ncreate table t (n int);\n${inserts}`
  return await withApp(serverUrl, [script], async (app, url) => {
    const ms = await timed(async () => await app.tenancy.tenants.create({ id: 'a' }))
    assert.equal(await execute(url, 'select count(*)::text from tenant_a.t'), String(count - 1))
    return ms
  })
}

/** The longest time for which the process could serve nothing, during each signup. */
async function largeFile (serverUrl: string): Promise<void> {
  const rows = 150_000
  const values = Array.from({ length: rows / 100 }, (_, batch) =>
    Array.from({ length: 100 }, (_, n) => `(${batch * 100 + n}, 'a place with a fairly long public name')`)
  )
  const inserts = values.map((list) => `insert into places values ${list.join(',\n')};`)
  const script = `create table places (id int, name text);\n${inserts.join('\n')}`
  const start = performance.now()
  await withApp(serverUrl, [script], async (app, url) => {
    const boot = performance.now() - start
    const stalls: number[] = []
    for (let index = 0; index < 5; index++) {
      const delays = monitorEventLoopDelay({ resolution: 1 })
      delays.enable()
      await app.tenancy.tenants.create({ id: `t${index}` })
      delays.disable()
      stalls.push(delays.max / 1e6)
      assert.equal(await execute(url, `select count(*)::text from tenant_t${index}.places`), String(rows))
    }
    console.log(table([`A file of ${figure(script.length / 1e6, 1)} MB`, 'Milliseconds'], [
      ['Boot, which parses it', figure(boot)],
      ['Longest stall in a signup', spread(stalls)]
    ]))
    console.log(`\n${atMost('That stall against the boot', stalls.map((stall) => stall / boot), 0.1, 3)}\n`)
  })
}

async function oneOfMany (serverUrl: string, folder: string): Promise<void> {
  const apps = new Map<number, FastifyInstance>()
  try {
    for (const size of [100, 50_000]) {
      const url = await newDatabase(serverUrl, `fleet_${size}`)
      await loadRegistry(url, folder, size)
      apps.set(size, await openApp(url, folder, 'row'))
    }
    await compareSizes('Migrating one tenant, 20 times, among', [...apps.keys()], SAME, async (size) => {
      return await timed(async () => {
        for (let index = 0; index < 20; index++) {
          const results = await apps.get(size)?.tenancy.migrations.run({ tenants: [idOf(index)] })
          assert.equal(results?.[0]?.status, 'current')
        }
      })
    })
  } finally {
    await Promise.all([...apps.values()].map(async (app) => await app.close()))
  }
}

export async function run (): Promise<void> {
  await withPostgres(schema, async (url, folder) => {
    await compareSizes(
      'Migrations for the first row tenant',
      [150, 300, 600],
      LINEAR,
      async (size) => await firstRowTenant(url, size)
    )
    await compareSizes(
      'Statements outside a transaction',
      [200, 400, 800, 1600],
      LINEAR,
      async (size) => await statementByStatement(url, size)
    )
    await largeFile(url)
    await oneOfMany(url, folder)
  })
}
