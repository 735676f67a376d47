// Runs one query for each kind of index, as a tenant and as the owner role, in each isolation mode.
import assert from 'node:assert/strict'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import Fastify from 'fastify'
import tenancy from 'fastify-tenancy'
import tenantPostgres from 'fastify-tenancy/postgres'
import postgres from 'postgres'
import { withPostgres } from '../postgres.js'
import { figure, median, ratios, table } from '../report.js'
import * as schema from './schema.js'

const ROWS = 100_000
const ROUNDS = 21
const MODES = ['schema', 'database', 'row'] as const

/** Each condition finds only the row 4242, except that on the enum, which finds 100 rows. */
const CONDITIONS: Readonly<Record<string, string>> = {
  'jsonb `@>`': 'doc @> \'{"serial": 4242}\'',
  'Full text `@@`': "words @@ to_tsquery('simple', 'word4242')",
  'Trigram `ilike`': "title ilike '%' || left(md5('4242'), 10) || '%'",
  '`lower(email) =`': "lower(email) = 'user4242@example.com'",
  'Enum `=`': "status = 'disputed'",
  'Numeric `=`': 'price = 42.42',
  'Primary key': 'id = 4242'
}

const FILL = `
  insert into items (id, doc, words, title, email, status, price)
  select n, jsonb_build_object('serial', n), to_tsvector('simple', 'item word' || n), md5(n::text),
    'User' || n || '@example.com',
    case when n % 1000 = 242 then 'disputed' else (enum_range(null::status))[1 + n % 3] end, n / 100.0
  from generate_series(1, ${ROWS}) as n`

interface PlanNode {
  'Node Type': string
  'Index Name'?: string
  'Index Cond'?: string
  Plans?: PlanNode[]
}

interface Explained {
  Plan: PlanNode
  'Planning Time': number
  'Execution Time': number
}

type Query = (text: string) => Promise<Array<Record<string, unknown>>>

const flatten = (node: PlanNode): PlanNode[] => [node, ...(node.Plans ?? []).flatMap(flatten)]
const toShape = ({ Plan }: Explained): string =>
  flatten(Plan).map((node) => `${node['Node Type']} ${node['Index Name'] ?? ''}`).join()
const toMs = (explained: Explained): number => explained['Planning Time'] + explained['Execution Time']

/** A scan that uses an index only for the tenant column reads every row. */
function describe ({ Plan }: Explained): string {
  const conditions = flatten(Plan).map((node) => node['Index Cond']).join()
  const isSearched = /\b(?:doc|words|title|email|status|price|id)\b/.test(conditions)
  return isSearched ? Plan['Node Type'] : 'Reads every row'
}

async function explain (query: Query, text: string): Promise<Explained> {
  const [row] = await query(`explain (analyze, timing off, format json) ${text}`)
  return (row?.['QUERY PLAN'] as [Explained])[0]
}

async function compare (asTenant: Query, asOwner: Query, condition: string, ownerFilter: string): Promise<string[]> {
  const text = `select id, title from items where ${condition}`
  const expected = condition.includes('disputed') ? Array.from({ length: 100 }, (_, n) => n * 1000 + 242) : [4242]
  for (const rows of [await asTenant(text), await asOwner(text + ownerFilter)]) {
    assert.deepEqual(rows.map(({ id }) => Number(id)).sort((a, b) => a - b), expected)
  }
  const tenant: Explained[] = []
  const owner: Explained[] = []
  for (let round = 0; round < ROUNDS; round++) {
    tenant.push(await explain(asTenant, text))
    owner.push(await explain(asOwner, text + ownerFilter))
  }
  const [one, other] = [tenant[0] as Explained, owner[0] as Explained]
  return [
    figure(median(tenant.map(toMs)), 2),
    figure(median(owner.map(toMs)), 2),
    figure(median(ratios(tenant.map(toMs), owner.map(toMs))), 1),
    toShape(one) === toShape(other) ? 'The same' : `${describe(one)}, against ${describe(other)}`
  ]
}

export async function run (): Promise<void> {
  await withPostgres(schema, async (url, migrations) => {
    await writeFile(
      join(migrations, '0001_trigrams.sql'),
      'create extension if not exists pg_trgm; create index by_title on items using gin (title gin_trgm_ops)'
    )
    const app = Fastify()
    const rows: string[][] = []
    try {
      await app.register(tenancy, { centralDomains: ['bench.test'] })
      await app.register(tenantPostgres, { url, migrations, statementTimeout: 0 })
      for (const id of MODES) {
        await app.tenancy.tenants.create({ id, database: { isolation: id } })
        const placement = await app.tenancy.placement(id)
        assert.ok(placement)
        const connection = { search_path: `${placement.schema}, public` }
        const owner = postgres(url, { database: placement.database, max: 1, connection })
        const asTenant: Query = async (text) => (await app.tenancy.run(id, ({ pg }) => pg.query(text))).rows
        const asOwner: Query = async (text) => await owner.unsafe(text)
        try {
          await asTenant(FILL)
          await owner.unsafe('vacuum analyze items')
          // In the row-mode tables, the owner has to name the tenant itself.
          const filter = id === 'row' ? " and tenant_id = 'row'" : ''
          for (const [name, condition] of Object.entries(CONDITIONS)) {
            rows.push([id, name, ...await compare(asTenant, asOwner, condition, filter)])
          }
        } finally {
          await owner.end()
        }
      }
    } finally {
      await app.close()
    }
    console.log(table(['Mode', 'Query', 'Tenant, ms', 'Owner, ms', 'Ratio', 'Plan'], rows))
  })
}
