import { createRequire } from 'node:module'
import Knex from 'knex'
import { Kysely, PostgresDialect } from 'kysely'
import tenantPostgres from '../../../plugins/postgres.js'
import { buildApp } from '../../helpers/app.js'
import { folderOf, tenantTableSql, writeFiles } from './folders.js'

export const knexClient = (pg) => Knex({ client: 'pg', connectionPool: pg })
export const kyselyClient = (pg) => new Kysely({ dialect: new PostgresDialect({ pool: pg }) })

/** The folders are outside the checkout, where a bare name would not resolve. */
export const KYSELY = JSON.stringify(createRequire(import.meta.url).resolve('kysely'))

/** A migration of Knex, given the bodies of its functions. */
export const knexModule = (up, down = '', rest = '') =>
  `exports.up = async function (knex) { ${up} }\nexports.down = async function (knex) { ${down} }\n${rest}`

export const raw = (sql) => `await knex.raw(${JSON.stringify(sql)});`

/** Several statements in one text, which make an existing table a tenant table. */
export function protectSql (table) {
  const [, ...policies] = tenantTableSql(table, '').split(';')
  const tenant = "nullif(current_setting('tenancy.tenant_id', true), '')"
  return [`alter table ${table} add tenant_id text not null default ${tenant}`, ...policies].join(';')
}

/** An app with fastify-tenancy/postgres. `central` and `shared` are the files of those folders. */
export async function moduleApp (t, url, files, { central, shared, core = {}, ...options } = {}) {
  const path = options.migrations ?? await folderOf(t, files)
  const app = await buildApp(t, core, { seed: false })
  await app.register(tenantPostgres, {
    url,
    migrations: path,
    prefix: `${new URL(url).pathname.slice(1)}_`,
    migrationClient: knexClient,
    ...central && { centralMigrations: await folderOf(t, central) },
    ...shared && { sharedMigrations: await folderOf(t, shared) },
    ...options
  })
  const { tenancy } = app
  return {
    url,
    path,
    tenancy,
    migrations: tenancy.migrations,
    write: (more) => writeFiles(path, more),
    add: (id, isolation, more = {}) => tenancy.tenants.create({ id, database: { isolation, ...more } }),
    /** The first column of a query that runs as the tenant. */
    values: (id, text) =>
      tenancy.run(id, async ({ pg }) => (await pg.query({ text, rowMode: 'array' })).rows.map(([value]) => value)),
    async purge (id) {
      await tenancy.tenants.delete(id)
      await tenancy.tenants.purge(id)
    }
  }
}

/** The messages of an error and its causes. */
export const explain = (error) => error === undefined ? '' : `${error.code}: ${error.message}\n${explain(error.cause)}`

export const failureOf = (promise) => promise.then(() => 'no error', explain)
