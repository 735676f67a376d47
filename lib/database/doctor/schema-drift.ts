// Finds schema tenants whose tables differ from the others', although they have had the same migrations.
import type { PlacementRecord } from '../placement/placements.js'
import { MAIN_DATABASE } from '../pool/connection.js'
import type { Server } from '../pool/server.js'

export interface SchemaDrift {
  readonly placement: PlacementRecord
  /** A tenant with the most common structure. */
  readonly reference: PlacementRecord
  readonly differences: readonly string[]
}

interface Structure {
  /** A phrase for each column, constraint and index. */
  readonly parts: string[]
  readonly schemas: string[]
}

/**
 * Gives one row for each distinct structure, the most common first, so the result is small however many schemas there
 * are. Definitions are left out, because Postgres prints each schema's name into them.
 */
const STRUCTURES_SQL = `
  with tables as (
    select n.nspname::text as schema, c.oid, c.relname from pg_namespace n join pg_class c on c.relnamespace = n.oid
    where n.nspname = any ($1::text[]::name[]) and c.relkind in ('r', 'p') and not c.relispartition
  ), parts as (
    select schema, format('the column %s.%s %s', relname, attname, typname) as part from tables t
      join pg_attribute on attrelid = t.oid and attnum > 0 and not attisdropped join pg_type y on y.oid = atttypid
    union all select schema, format('the constraint %s', conname) from tables t
      join pg_constraint on conrelid = t.oid and contype <> 'n'
    union all select schema, format('the index %s', i.relname) from tables t
      join pg_index on indrelid = t.oid join pg_class i on i.oid = indexrelid
  )
  select parts, array_agg(schema order by schema) as schemas
  from (select schema, array_agg(part order by part) as parts from parts group by 1) each_schema
  group by 1 order by count(*) desc, 2`

/** The placements must all be on this server. */
export async function findSchemaDrift (server: Server, placements: readonly PlacementRecord[]): Promise<SchemaDrift[]> {
  const bySchema = new Map(placements.map((placement) => [placement.schema, placement]))
  const [usual, ...others] = await server.withTransaction(MAIN_DATABASE, 'select', async (sql) =>
    await sql.unsafe<Structure[]>(STRUCTURES_SQL, [[...bySchema.keys()]]))
  const reference = bySchema.get(usual?.schemas[0] ?? '')
  if (usual === undefined || reference === undefined) return []
  return others.flatMap(({ parts, schemas }) => {
    const differences = [
      ...parts.filter((part) => !usual.parts.includes(part)).map((part) => `has ${part}`),
      ...usual.parts.filter((part) => !parts.includes(part)).map((part) => `lacks ${part}`)
    ]
    const drifted = schemas.flatMap((schema) => bySchema.get(schema) ?? [])
    return drifted.map((placement) => ({ placement, reference, differences }))
  })
}
