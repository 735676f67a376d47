import { createRequire } from 'node:module'
import { join } from 'node:path'
import { integer, text, uuid } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'

/** Imports an entry of one release, such as `cache`. The core is `tenancy`. */
export type Load = (entry: string) => Promise<any>

export const ROW = 'acme'
export const BRANCH = 'north'
/** An id that is not its own name. */
export const SCHEMA = 'Globex Inc.'
export const DATABASE = '42'
export const ACTIVE = [ROW, BRANCH, SCHEMA, DATABASE]

export const BYPASS = 'let me in'
export const cachedFor = (id: string) => ({ id, at: new Date(0), big: 1n, list: new Set(['é']) })

/** With `contexts` for a release that has families, contexts and handoff. */
export async function tablesOf (load: Load, { contexts }: { contexts: boolean }) {
  const { tenantTable, tenantUnique } = await load('drizzle')
  const plain = {
    notes: tenantTable('notes', { body: text().notNull() }, { extra: (table) => [tenantUnique(table.body)] })
  }
  const mapped = {
    byInteger: tenantTable('by_integer', { org: integer() }, { column: 'org' }),
    byUuid: tenantTable('by_uuid', { org: uuid() }, { column: 'org' })
  }
  const later = contexts && {
    customers: tenantTable('customers', { body: text() }, { sharing: true }),
    boards: tenantTable('boards', { body: text() }, { sharing: true, sharedWrites: true }),
    tasks: tenantTable('tasks', { body: text(), project: integer() }, { contexts: { project: 'project' } }),
    secrets: tenantTable(
      'secrets',
      { body: text(), project: integer() },
      { contexts: { project: { column: 'project', required: true } } }
    )
  }
  return { used: { ...plain, ...later }, mapped }
}

export async function sqlOf (tables: object): Promise<string> {
  const kit = createRequire(import.meta.url)('drizzle-kit/api')
  return `${(await kit.generateMigration(kit.generateDrizzleJson({}), kit.generateDrizzleJson(tables))).join('--> statement-breakpoint\n').trim()}\n`
}

async function coreApp (load: Load, store: object, contexts: boolean, handoff: object) {
  const app = Fastify()
  await app.register(await load('tenancy'), { centralDomains: ['app.test'], publicUrl: 'http://app.test', store })
  app.get('/', async (request) => request.tenant.id)
  if (contexts) {
    const project = { key: () => null, resolve: (key) => ({ id: Number(key) }), id: ({ id }) => id }
    const locale = {
      key: () => null,
      resolve: (id) => ({ id }),
      id: ({ id }) => id,
      serialize: ({ id }) => ({ tag: id }),
      deserialize: ({ tag }) => ({ id: tag })
    }
    await app.register(await load('context'), { contexts: { project, locale } })
    await app.register(await load('handoff'), {
      ...handoff,
      onLogin: ({ userId, to }, request, reply) => reply.send(`${userId} ${to}`)
    })
  }
  return app
}

/** Every plugin, over the Postgres store. `folder` holds `migrations` and `storage`. */
export async function fullApp (load: Load, { url, client, folder, contexts }) {
  const app = await coreApp(load, (await load('stores/postgres')).postgresStore({ url }), contexts, {})
  await app.register(await load('database'), { url, migrations: join(folder, 'migrations') })
  await app.register(await load('cache'), { redis: client })
  await app.register(await load('redis'), { client })
  await app.register(await load('queue'), { connection: client })
  await app.register(await load('storage'), {
    root: join(folder, 'storage'),
    secret: 'a secret for the fixtures and nothing else'
  })
  return app
}

/** A registry of its own, with its login tokens, in Redis. */
export async function redisApp (load: Load, { client, contexts }) {
  return await coreApp(load, (await load('stores/redis')).redisStore({ client }), contexts, { redis: client })
}
