// Reads the tables of an existing database. It needs no app, and writes nothing.
import postgres, { type ISql } from 'postgres'
import { TenancyError } from '../../shared/errors.js'
import { BEHIND_POOLER, checkUrl, withDefaults } from '../../shared/postgres/client-options.js'
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { hasSchema } from '../sql/catalogue.js'
import { readCatalogue } from './catalogue.js'
import type { Source } from './types.js'

const MIN_VERSION = 150_000
/** Prisma's URLs have these parameters, which the driver would send to Postgres as settings. */
const PRISMA_PARAMETERS = ['schema', 'connection_limit', 'pool_timeout', 'pgbouncer', 'statement_cache_size']

function splitPrismaUrl (given: string): { url: string, schema: string | undefined } {
  const [base = '', query = ''] = given.split(/\?(.*)/s)
  const kept = query.split('&').filter((pair) => pair !== '' && !PRISMA_PARAMETERS.includes(pair.split('=')[0] ?? ''))
  return {
    url: kept.length === 0 ? base : `${base}?${kept.join('&')}`,
    schema: new URLSearchParams(query).get('schema') ?? undefined
  }
}

async function readSource (sql: ISql, schema: string): Promise<Source> {
  await sql.unsafe(`set local search_path = ${identifier(schema)}, public; set local lock_timeout = '10s';
    set local jit = off; set local standard_conforming_strings = on`)
  if ((await sql`select where current_setting('server_version_num')::int >= ${MIN_VERSION}::int`).count === 0) {
    throw new TenancyError('UNSUPPORTED', 'Tenant tables need Postgres 15 or later')
  }
  if (!await hasSchema(sql, schema)) {
    throw new TenancyError('INVALID', `The database has no schema ${quote(schema)}. Name another with --schema`)
  }
  return {
    catalogue: await readCatalogue(sql, schema),
    reserved: new Map(),
    missingTableAdvice: `The schema ${quote(schema)} was read. Apply your migrations to that database first, or name ` +
      'another schema with --schema'
  }
}

export async function readFromUrl (given: string, schema: string | undefined): Promise<Source> {
  const parts = splitPrismaUrl(given)
  const url = checkUrl('tenant-table', '--url', parts.url, {})
  const options = withDefaults(url, 'fastify-tenancy', { connect_timeout: 10 }, { max: 1, ...BEHIND_POOLER })
  const client = postgres(url, options)
  try {
    return await client.begin('isolation level repeatable read read only', async (sql) =>
      await readSource(sql, schema ?? parts.schema ?? 'public'))
  } catch (cause) {
    if (cause instanceof TenancyError) throw cause
    throw new TenancyError('DATABASE_UNAVAILABLE', 'Could not read the database that --url names', { cause })
  } finally {
    await client.end({ timeout: 1 })
  }
}
