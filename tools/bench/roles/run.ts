// Compares schema tenants that have roles of their own with tenants that share one. Postgres skips the check of
// memberships for a superuser, so each side has an ordinary owner, and a server of its own since roles are server-wide.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantDatabase from 'fastify-tenancy/database'
import postgres from 'postgres'
import { assertOwnNote, idOf, timed } from '../growth/fleet.js'
import * as schema from '../growth/schema.js'
import { execute, withPostgres } from '../postgres.js'
import { figure, median, ratios, spread, table } from '../report.js'

const TENANTS = Number(process.env.BENCH_TENANTS ?? 5000)
const WITH_ADMIN = process.env.BENCH_ADMIN === '1'
const CONNECTIONS = 10
const CALLERS = 32
const ROUNDS = 5
const TURN_MS = 1000
const SIGNUPS = 5

interface Side {
  readonly app: FastifyInstance
  readonly url: string
  /** That of the first tenant. */
  readonly role: string
  signups: number
}

const loginAs = (url: string, username: string): string =>
  Object.assign(new URL(url), { username, password: 'bench', pathname: '/app' }).href

async function openSide (serverUrl: string, migrations: string, hasOwnRoles: boolean): Promise<Side> {
  await execute(serverUrl, `
    create role app login password 'bench' ${WITH_ADMIN ? '' : 'createrole'};
    create role admin login password 'bench' createrole; create role shared role app`)
  await execute(serverUrl, 'create database app owner app')
  const url = loginAs(serverUrl, 'app')
  const app = Fastify()
  try {
    await app.register(tenancy, { centralDomains: ['bench.test'] })
    await app.register(tenantDatabase, {
      url,
      migrations,
      maxConnections: CONNECTIONS,
      ...WITH_ADMIN && { adminUrl: loginAs(serverUrl, 'admin') },
      ...!hasOwnRoles && { role: { schema: 'shared' } },
      seed: async ({ db, tenant }) => await db.insert(schema.notes).values({ id: 1, body: tenant.id })
    })
    for (let index = 0; index < TENANTS; index++) {
      await app.tenancy.tenants.create({ id: idOf(index) })
      // Autovacuum is off, and would otherwise keep the catalogues' statistics up to date.
      if (index % 1000 === 100) await execute(Object.assign(new URL(serverUrl), { pathname: '/app' }).href, 'analyze')
    }
    for (let index = 0; index < TENANTS; index++) await assertOwnNote(app, idOf(index))
    const { rows } = await app.tenancy.run(idOf(0), ({ pg }) => pg.query('select current_user::text as role'))
    const role = String(rows[0]?.role)
    assert.equal(role !== 'shared', hasOwnRoles)
    return { app, url, role, signups: 0 }
  } catch (error) {
    await app.close()
    throw error
  }
}

async function signUp (side: Side): Promise<number> {
  return await timed(async () => await side.app.tenancy.tenants.create({ id: `new${++side.signups}` }))
}

/** Queries the first `active` tenants at random while `during` runs. Resolves to the rate and the slowest query. */
async function load ({ app }: Side, active: number, during: () => Promise<unknown>): Promise<[number, number]> {
  const state = { isRunning: true, count: 0, slowest: 0 }
  const callers = Array.from({ length: CALLERS }, async () => {
    while (state.isRunning) {
      const ms = await timed(async () => await assertOwnNote(app, idOf(Math.floor(Math.random() * active))))
      state.slowest = Math.max(state.slowest, ms)
      state.count++
    }
  })
  const ms = await timed(async () => {
    await Promise.all([during().finally(() => { state.isRunning = false }), ...callers])
  })
  return [1000 * state.count / ms, state.slowest]
}

/** The time of the first statement that takes a tenant's role, on a connection that is already open. */
async function firstQuery ({ url, role }: Side): Promise<number> {
  const sql = postgres(url, { max: 1 })
  try {
    await sql`select 1`
    return await timed(async () => {
      const [, rows] = await sql.batch([
        sql`select tenancy.enter(${role}, 'tenant_t000000', 't000000', 'tenant_t000000', '0')`,
        sql`select body from notes`
      ])
      assert.equal(rows[0]?.body, idOf(0))
    })
  } finally {
    await sql.end()
  }
}

async function measure (side: Side): Promise<Record<string, number>> {
  const few = Math.min(100, TENANTS)
  const idle = async (): Promise<void> => await sleep(TURN_MS)
  await load(side, TENANTS, idle)
  const [rateOfAll] = await load(side, TENANTS, idle)
  await load(side, few, idle)
  const [rateOfFew, slowest] = await load(side, few, idle)
  const [rateInSignup, slowestInSignup] = await load(side, few, async () => await Promise.all([signUp(side), idle()]))
  const { tenants } = side.app.tenancy
  const { id } = await tenants.delete(`new${side.signups}`)
  const [, slowestInPurge] = await load(side, few, async () => await Promise.all([tenants.purge(id), idle()]))
  const signups: number[] = []
  for (let index = 0; index < SIGNUPS; index++) signups.push(await signUp(side))
  return {
    'Queries a second, over all tenants': rateOfAll,
    [`Queries a second, over ${few} tenants`]: rateOfFew,
    'The same, in a second with one signup': rateInSignup,
    'Slowest query in a second, ms': slowest,
    'The same, in a second with one signup, ms': slowestInSignup,
    'The same, in a second with one purge, ms': slowestInPurge,
    "A new connection's first query, ms": await firstQuery(side),
    'A signup, ms': median(signups)
  }
}

async function compare (own: Side, shared: Side): Promise<void> {
  const results = new Map<Side, Array<Record<string, number>>>([[own, []], [shared, []]])
  for (let round = 0; round < ROUNDS; round++) {
    for (const side of round % 2 === 0 ? [own, shared] : [shared, own]) results.get(side)?.push(await measure(side))
  }
  const read = (side: Side, name: string): number[] => results.get(side)?.map((each) => each[name] ?? NaN) ?? []
  const rows = Object.keys(results.get(own)?.[0] ?? {}).map((name) => {
    const [one, other] = [read(own, name), read(shared, name)]
    return [name, spread(one), spread(other), figure(median(ratios(one, other)), 2)]
  })
  console.log(table([`${figure(TENANTS)} schemas`, 'Own roles', 'One shared role', 'Ratio'], rows))
}

export async function run (): Promise<void> {
  await withPostgres(schema, async (ownUrl, migrations) => await withPostgres(schema, async (sharedUrl) => {
    const opening = [openSide(ownUrl, migrations, true), openSide(sharedUrl, migrations, false)]
    const opened = await Promise.allSettled(opening)
    try {
      const [own, shared] = opened.map((each) => {
        if (each.status === 'rejected') throw each.reason
        return each.value
      })
      await compare(own as Side, shared as Side)
    } finally {
      for (const each of opened) if (each.status === 'fulfilled') await each.value.app.close()
    }
  }))
}
