import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Fastify from 'fastify'
import tenancy, { type Scope } from 'fastify-tenancy'
import tenantCache from 'fastify-tenancy/cache'
import tenantRedis from 'fastify-tenancy/redis'
import { Redis } from 'ioredis'
import { freePort } from '../../servers/postgres.js'
import { figure, median, ratios, spread, table } from '../report.js'

const TENANTS = 10_000
const CALLERS = 32
const OPERATIONS = 20_000
const ROUNDS = 7

type Operation = (tenant: number) => Promise<unknown>

const valueOf = (tenant: number): { tenant: number, plan: string } => ({ tenant, plan: 'pro' })

function expect (tenant: number, value: unknown): void {
  if ((value as { tenant?: number } | null)?.tenant !== tenant) {
    throw new Error(`Tenant ${tenant} got ${JSON.stringify(value)}`)
  }
}

/** The rate is in operations a second. The other two are processor time for each operation, in microseconds. */
interface Sample { rate: number, node: number, redis: number }

async function readRedisTime (client: Redis): Promise<number> {
  const times = (await client.info('cpu')).matchAll(/^used_cpu_(?:sys|user):([\d.]+)/gm)
  return [...times].reduce((sum, [, seconds]) => sum + Number(seconds) * 1e6, 0)
}

async function sample (client: Redis, operation: Operation): Promise<Sample> {
  let next = 0
  const redisBefore = await readRedisTime(client)
  const nodeBefore = process.cpuUsage()
  const started = performance.now()
  await Promise.all(Array.from({ length: CALLERS }, async () => {
    while (next < OPERATIONS) await operation(next++ % TENANTS)
  }))
  const rate = OPERATIONS / (performance.now() - started) * 1000
  const { user, system } = process.cpuUsage(nodeBefore)
  return { rate, node: (user + system) / OPERATIONS, redis: (await readRedisTime(client) - redisBefore) / OPERATIONS }
}

/** The first contender is the baseline. */
async function compare (client: Redis, title: string, contenders: Record<string, Operation>): Promise<void> {
  const entries = Object.entries(contenders).map(([name, operation]) => ({ name, operation, samples: [] as Sample[] }))
  for (const { operation } of entries) await sample(client, operation)
  for (let round = 0; round < ROUNDS; round++) {
    for (const { operation, samples } of entries) samples.push(await sample(client, operation))
  }
  const bare = entries[0]?.samples.map(({ rate }) => rate) ?? []
  const rows = entries.map(({ name, samples }) => {
    const rates = samples.map(({ rate }) => rate)
    const times = (['node', 'redis'] as const).map((side) => figure(median(samples.map((each) => each[side])), 1))
    return [name, spread(rates), spread(ratios(rates, bare), 2), ...times]
  })
  console.log(`${table([title, 'Operations a second', 'Against the bare client', 'Node, µs', 'Redis, µs'], rows)}\n`)
}

async function measure (client: Redis): Promise<void> {
  const app = Fastify()
  const batching: Redis = client.duplicate({ enableAutoPipelining: true, lazyConnect: true })
  try {
    await app.register(tenancy, { centralDomains: ['localhost'], store: { find: ({ value }) => ({ id: value }) } })
    await app.register(tenantCache, { redis: client })
    await app.register(tenantRedis, { client })
    const scopes: Scope[] = []
    const at = (tenant: number): Scope => scopes[tenant] as Scope
    const counts: string[][] = []
    for (let tenant = 0; tenant < TENANTS; tenant++) {
      scopes.push(await app.tenancy.run(tenant, (scope) => scope))
      await Promise.all([at(tenant).cache.has('k'), at(tenant).redis.exists('k')])
      if (tenant === 0 || tenant === TENANTS - 1) {
        counts.push([figure(tenant + 1), String(String(await client.client('LIST')).trim().split('\n').length)])
      }
    }
    console.log(`${table(['Tenants', 'Redis connections'], counts)}\n`)

    await compare(client, 'Writes', {
      'bare client': async (tenant) =>
        await client.set(`bare:${tenant}:k`, JSON.stringify(valueOf(tenant)), 'PX', 600_000),
      'bare client, auto-pipelining': async (tenant) =>
        await batching.set(`bare:${tenant}:k`, JSON.stringify(valueOf(tenant)), 'PX', 600_000),
      'scope.redis': async (tenant) => await at(tenant).redis.set('k', JSON.stringify(valueOf(tenant)), 'PX', 600_000),
      'scope.cache': async (tenant) => await at(tenant).cache.set('k', valueOf(tenant), { ttl: 600_000 })
    })
    await compare(client, 'Reads', {
      'bare client': async (tenant) => expect(tenant, JSON.parse(await client.get(`bare:${tenant}:k`) ?? 'null')),
      'bare client, auto-pipelining': async (tenant) =>
        expect(tenant, JSON.parse((await batching.get(`bare:${tenant}:k`)) ?? 'null')),
      'scope.redis': async (tenant) => expect(tenant, JSON.parse(await at(tenant).redis.get('k') ?? 'null')),
      'scope.cache': async (tenant) => expect(tenant, await at(tenant).cache.get('k'))
    })
  } finally {
    batching.disconnect()
    await app.close()
  }
}

export async function run (): Promise<void> {
  const dir = await mkdtemp(join(tmpdir(), 'bench-redis-'))
  const port = await freePort()
  const server = spawn('redis-server', ['--bind', '127.0.0.1', '--port', String(port), '--dir', dir, '--save', ''], {
    stdio: 'ignore',
    timeout: 300_000
  })
  const client = new Redis({ host: '127.0.0.1', port }).on('error', () => {})
  try {
    await once(server, 'spawn').catch(() => {
      throw new Error('redis-server is missing. Install it, as with: apt install redis-server')
    })
    await measure(client)
  } finally {
    client.disconnect()
    server.kill()
    await rm(dir, { recursive: true, force: true })
  }
}
