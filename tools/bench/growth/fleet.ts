import assert from 'node:assert/strict'
import Fastify, { type FastifyInstance } from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantDatabase from 'fastify-tenancy/database'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { execute } from '../postgres.js'
import { notes } from './schema.js'

export type Mode = 'row' | 'schema'

/** These sort as their numbers do. */
export const idOf = (index: number): string => `t${String(index).padStart(6, '0')}`
export const slugOf = (index: number): string => `shop-${idOf(index)}`

export async function newDatabase (serverUrl: string, name: string): Promise<string> {
  await execute(serverUrl, `create database ${name}`)
  return Object.assign(new URL(serverUrl), { pathname: `/${name}` }).href
}

export async function openApp (url: string, migrations: string, isolation: Mode): Promise<FastifyInstance> {
  const app = Fastify()
  await app.register(tenancy, { centralDomains: ['bench.test'], store: postgresStore({ url }) })
  await app.register(tenantDatabase, {
    url,
    migrations,
    isolation,
    async seed ({ db, tenant }) {
      await db.insert(notes).values({ id: 1, body: tenant.id })
    }
  })
  await app.ready()
  return app
}

export async function timed (work: () => Promise<unknown>): Promise<number> {
  const start = performance.now()
  await work()
  return performance.now() - start
}

export async function assertOwnNote (app: FastifyInstance, id: string): Promise<void> {
  assert.deepEqual(await app.tenancy.run(id, ({ db }) => db.select({ body: notes.body }).from(notes)), [{ body: id }])
}

/** Resolves to the milliseconds that it took, without the check. */
export async function createChecked (app: FastifyInstance, id: string): Promise<number> {
  const ms = await timed(async () => await app.tenancy.tenants.create({ id }))
  await assertOwnNote(app, id)
  return ms
}

/** Creates one row tenant, and copies its record, claims, placement and note for all the others. */
export async function loadRegistry (url: string, migrations: string, size: number): Promise<void> {
  const app = await openApp(url, migrations, 'row')
  const first = idOf(0)
  try {
    await app.tenancy.tenants.create({
      id: first,
      slug: slugOf(0),
      domains: [`${first}.example`],
      data: { plan: 'pro' }
    })
  } finally {
    await app.close()
  }
  const copies = `(select 't' || lpad(n::text, 6, '0') as copy from generate_series(1, ${size - 1}) as n) as copies`
  await execute(url, `
    insert into tenancy.tenants (id, record)
      select copy, replace(record::text, id, copy)::jsonb from tenancy.tenants, ${copies};
    insert into tenancy.claims (claim, tenant_id)
      select replace(claim, tenant_id, copy), copy from tenancy.claims, ${copies};
    insert into tenancy.placements
      (tenant_id, incarnation, isolation, server, database, schema, state, adopted, attempt)
      select copy, incarnation, isolation, server, database, schema, state, adopted, attempt
      from tenancy.placements, ${copies};
    insert into notes (tenant_id, id, body, kind) select copy, id, copy, kind from notes, ${copies}`)
  await execute(url, 'vacuum analyze')
}
