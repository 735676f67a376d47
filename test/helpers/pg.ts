import tenantPostgres from '../../plugins/postgres.js'
import { tenantTableSql } from '../database/migrations/folders.js'
import { buildApp } from './app.js'
import { folderWith } from './database.js'

export const NOTES = tenantTableSql('notes', 'id integer, body text, constraint notes_key primary key (tenant_id, id)')

/** An app with fastify-tenancy/postgres, and the tenants A and B. `a` and `b` are their pools. */
export async function postgresApp (t, url, { files = { '0000_notes': NOTES }, core = {}, ...options } = {}) {
  const app = await buildApp(t, core, { seed: false })
  await app.register(tenantPostgres, {
    url,
    migrations: (await folderWith(t, files)).path,
    prefix: `${new URL(url).pathname.slice(1)}_`,
    ...options
  })
  const { tenancy } = app
  const pools = []
  for (const id of ['A', 'B']) {
    await tenancy.tenants.create({ id, slug: id.toLowerCase() })
    pools.push(await tenancy.run(id, (scope) => scope.pg))
  }
  return { app, tenancy, a: pools[0], b: pools[1], inUse: () => tenancy.stats().connections.default.inUse }
}

export const addNote = (pg, id, body = 'x') => pg.query('insert into notes (id, body) values ($1, $2)', [id, body])
export const listIds = async (pg) => (await pg.query('select id from notes order by id')).rows.map(({ id }) => id)
