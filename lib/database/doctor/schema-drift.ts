import type { PlacementRow } from '../placement/placements.js'
import type { Server } from '../pool/server.js'

/**
 * One line per column, constraint and index. Definitions are left out, since Postgres prints each schema's name into
 * them.
 */
const PARTS = `
  with tables as (
    select n.nspname::text as schema, c.oid, c.relname from pg_namespace n join pg_class c on c.relnamespace = n.oid
    where n.nspname = any ($1::text[]::name[]) and c.relkind in ('r', 'p') and not c.relispartition
  ), parts as (
    select schema, format('the column %s.%s %s', relname, attname, typname) as part
    from tables t join pg_attribute on attrelid = t.oid and attnum > 0 and not attisdropped join pg_type y on y.oid = atttypid
    union all select schema, format('the constraint %s', conname) from tables t join pg_constraint on conrelid = t.oid and contype <> 'n'
    union all select schema, format('the index %s', i.relname) from tables t join pg_index on indrelid = t.oid join pg_class i on i.oid = indexrelid
  )`

export interface Oddity {
  readonly row: PlacementRow
  readonly model: PlacementRow
  readonly differences: readonly string[]
}

/** Among schemas of one server that have had the same migrations, those that differ from the commonest shape. */
export async function odditiesAmong (server: Server, rows: readonly PlacementRow[]): Promise<Oddity[]> {
  const bySchema = new Map(rows.map((row) => [row.schema, row]))
  // A row per distinct shape, so that the answer stays small however many schemas there are.
  const shapes = await server.transact(
    { database: null },
    'select',
    async (sql) =>
      await sql.unsafe<Array<{ parts: string[]; schemas: string[] }>>(
        `${PARTS}
    select parts, array_agg(schema order by schema) as schemas from (select schema, array_agg(part order by part) as parts from parts group by 1) each_schema
    group by 1 order by count(*) desc, 2`,
        [[...bySchema.keys()]]
      )
  )
  const [common, ...others] = shapes
  const model = bySchema.get(common?.schemas[0] ?? '')
  if (common === undefined || model === undefined) return []
  return others.flatMap(({ parts, schemas }) => {
    const differences = [
      ...parts.filter((part) => !common.parts.includes(part)).map((part) => `has ${part}`),
      ...common.parts.filter((part) => !parts.includes(part)).map((part) => `lacks ${part}`)
    ]
    return schemas.flatMap((schema) => bySchema.get(schema) ?? []).map((row) => ({ row, model, differences }))
  })
}
