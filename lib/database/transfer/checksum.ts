// A checksum of a set of rows that does not depend on their order. It is a sum, so that the checksum of the rows that
// have changed says by how much that of the whole table has.
import { identifier } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { failed } from './errors.js'
import type { Session } from './session.js'
import { toLabel, type TenantTable } from './tables.js'

export interface Checksum {
  readonly rows: number
  readonly sum: bigint
}

export const NO_ROWS: Checksum = { rows: 0, sum: 0n }

/** 64 bits of the SHA-256 of a row's text. */
export function buildRowHashSql (columns: readonly string[], alias?: string): string {
  const values = columns.map((column) => `${alias === undefined ? '' : `${alias}.`}${identifier(column)}`)
  return `('x' || encode(substr(sha256(convert_to(row(${values.join(', ')})::text, 'UTF8')), 1, 8), 'hex'))
    ::bit(64)::bigint`
}

/** The columns `rows` and `sum`, for rows that count with this sign. */
export function buildChecksumSql (hash: string, sign = '1'): string {
  return `coalesce(sum(${sign}), 0)::text as rows, coalesce(sum(${sign} * (${hash})::numeric), 0)::text as sum`
}

export function toChecksum (row: Record<string, unknown> | undefined): Checksum {
  return { rows: Number(row?.rows), sum: BigInt(String(row?.sum)) }
}

export function addChecksums (one: Checksum, other: Checksum): Checksum {
  return { rows: one.rows + other.rows, sum: one.sum + other.sum }
}

export async function readChecksum (
  session: Session,
  table: TenantTable,
  columns: readonly string[]
): Promise<Checksum> {
  const [row] = await session.query(`
    select count(*)::text as rows, coalesce(sum(${buildRowHashSql(columns)}), 0)::text as sum
    from ${table.from} where ${table.condition}`)
  return toChecksum(row)
}

export function assertSameChecksum (table: TenantTable, source: Checksum, target: Checksum): void {
  if (source.rows === target.rows && source.sum === target.sum) return
  throw failed(
    `The copy of the table ${quote(toLabel(table))} differs from the original, so the tenant stays where it was. ` +
      'Move it again. If this repeats, run doctor to see whether the table differs from its migrations'
  )
}
