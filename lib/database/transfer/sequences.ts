// Reads a tenant's sequences, and advances those at another location past them. A sequence never moves backwards:
// that could not be rolled back, and other tenants may share it.
import type { DumpedSequence } from '../../core/transfer-types.js'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { quote } from '../../shared/text.js'
import { getStrategy } from '../isolation/strategies.js'
import { toQualifiedName } from '../sql/identifiers.js'
import { isAcrossTenants, type UniqueKey } from './constraints.js'
import { refused } from './errors.js'
import type { Session } from './session.js'
import { isSameName, toLabel, type TenantObjects, type TenantSequence, type TenantTable } from './tables.js'

interface SequenceState extends TenantSequence {
  /** For a sequence that has not been used, the value before its first. */
  readonly last: bigint
  readonly step: bigint
  /** The value at which it runs out. */
  readonly end: bigint
}

/** An integer column whose default is the sequence's next value. */
interface FilledColumn {
  readonly sequence: number
  readonly table: TenantTable
  readonly column: string
}

export interface AdvanceOptions {
  /** Also passes the values in the tenant's rows, which may have been inserted without the sequence. It reads them. */
  readonly checksRows?: boolean
  /** For a live move: leaves room in these keys for the ids that the tenant takes at its source in the meantime. */
  readonly keys?: readonly UniqueKey[]
}

const ROOM = 100_000n
/** Up to this many values are drawn one by one. `setval` could go back behind those that others draw meanwhile. */
const MAX_DRAWN = 10_000n

const isBeyond = (value: bigint, other: bigint, { step }: SequenceState): boolean => (value - other) * step > 0n

async function readStates (session: Session, sequences: readonly TenantSequence[]): Promise<SequenceState[]> {
  if (sequences.length === 0) return []
  const rows = await session.query<Record<'last' | 'step' | 'end', string> & { index: number }>(
    sequences.map(({ relation }, index) => `
      select ${index} as index, (last_value::numeric - case when is_called then 0 else seqincrement end)::text as last,
        seqincrement::text as step, (case when seqincrement > 0 then seqmax else seqmin end)::text as end
      from ${toQualifiedName(relation)}, pg_sequence where seqrelid = ${relation.oid}`).join(' union all ')
  )
  return rows.map(({ index, last, step, end }) =>
    ({ ...sequences[index] as TenantSequence, last: BigInt(last), step: BigInt(step), end: BigInt(end) }))
}

export async function readSequences (session: Session, { sequences }: TenantObjects): Promise<DumpedSequence[]> {
  return (await readStates(session, sequences)).map(({ schema, name, last }) => ({ schema, name, value: String(last) }))
}

export async function listFilledColumns (
  { sql }: Pick<Session, 'sql'>,
  tables: readonly TenantTable[]
): Promise<FilledColumn[]> {
  const rows = await sql<Array<{ sequence: number, oid: number, column: string }>>`
    select s.seqrelid as sequence, attrelid as oid, attname::text as column
    from pg_attribute a, lateral (
      select objid from pg_depend
      where refclassid = 'pg_class'::regclass and refobjid = attrelid and refobjsubid = attnum and deptype = 'i'
        and classid = 'pg_class'::regclass
      union select refobjid from pg_attrdef d
      join pg_depend on classid = 'pg_attrdef'::regclass and objid = d.oid and refclassid = 'pg_class'::regclass
      where adrelid = attrelid and adnum = attnum and pg_get_expr(adbin, adrelid) ~ '^nextval[(][^()]*[)]$'
    ) as used (oid)
    join pg_sequence s on s.seqrelid = used.oid
    where attrelid = any (${tables.map(({ relation }) => relation.oid)}::oid[]) and not attisdropped
      and atttypid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)`
  return rows.map(({ sequence, oid, column }) =>
    ({ sequence, column, table: tables.find(({ relation }) => relation.oid === oid) as TenantTable }))
}

/**
 * For a move. Returns a function that gives the source's sequences the names that they have at the target. Those of one
 * column can differ, as when its table has been renamed. Throws if a sequence has no counterpart.
 */
export async function pairSequences (
  source: { readonly session: Session, readonly objects: TenantObjects },
  target: { readonly session: Session, readonly objects: TenantObjects }
): Promise<(sequences: readonly DumpedSequence[]) => DumpedSequence[]> {
  const own = await listFilledColumns(source.session, source.objects.tables)
  const others = await listFilledColumns(target.session, target.objects.tables)
  const pairs = source.objects.sequences.flatMap((sequence) => {
    const columns = own.filter((each) => each.sequence === sequence.relation.oid)
    const oids = others
      .filter(({ table, column }) => columns.some((each) => isSameName(each.table, table) && each.column === column))
      .map((each) => each.sequence)
    const found = target.objects.sequences
      .filter((each) => oids.length > 0 ? oids.includes(each.relation.oid) : isSameName(each, sequence))
    if (found.length > 0 || columns.length > 0) return found.map((counterpart) => ({ sequence, counterpart }))
    throw refused(
      `No migration creates the sequence ${quote(toLabel(sequence))}, so it would start again at the target. ` +
        'Add a migration with CREATE SEQUENCE IF NOT EXISTS, or drop the sequence'
    )
  })
  return (sequences) => pairs.flatMap(({ sequence, counterpart: { schema, name } }) =>
    sequences.filter((each) => isSameName(each, sequence)).map(({ value }) => ({ schema, name, value })))
}

/** Values in the last half of the range are ignored. They are markers, which must not use up the sequence. */
async function readFurthestValue (session: Session, state: SequenceState, filled: FilledColumn): Promise<bigint[]> {
  const [column, isUp] = [identifier(filled.column), state.step > 0n]
  const [row] = await session.query<{ value: string | null }>(`
    select ${isUp ? 'max' : 'min'}(${column})::text as value from ${filled.table.from}
    where ${filled.table.condition} and ${column} ${isUp ? '<' : '>'} ${state.end / 2n}`)
  return row?.value == null ? [] : [BigInt(row.value)]
}

export async function advanceSequences (
  session: Session,
  objects: TenantObjects,
  dumped: readonly DumpedSequence[],
  { checksRows = false, keys = [] }: AdvanceOptions = {}
): Promise<void> {
  const { sharesTables } = getStrategy(session.location)
  const states = await readStates(session, objects.sequences)
  const filled = states.length > 0 && (checksRows || keys.length > 0)
    ? await listFilledColumns(session, objects.tables)
    : []
  const statements: string[] = []
  for (const state of states) {
    const columns = filled.filter(({ sequence }) => sequence === state.relation.oid)
    const values = dumped.filter((each) => isSameName(each, state)).map(({ value }) => BigInt(value))
    for (const each of checksRows ? columns : []) values.push(...await readFurthestValue(session, state, each))
    if (values.length === 0) continue
    const used = values.reduce((furthest, value) => isBeyond(value, furthest, state) ? value : furthest)
    const needsRoom = sharesTables && columns.some(({ table, column }) =>
      keys.some((key) => key.table === table && key.columns.includes(column) && isAcrossTenants(key)))
    const spare = (state.end - used) / 100n
    const wanted = !needsRoom ? used : used + (isBeyond(spare, ROOM * state.step, state) ? ROOM * state.step : spare)
    if (!isBeyond(wanted, state.last, state)) continue
    assertLeavesRoom(state, wanted, sharesTables)
    statements.push(buildAdvanceSql(state, wanted, sharesTables))
  }
  if (statements.length > 0) await session.query(statements.join(';\n'))
}

/** One tenant's data must not leave the others a sequence that is about to run out. */
function assertLeavesRoom (state: SequenceState, wanted: bigint, isShared: boolean): void {
  if (!isBeyond(wanted, isShared ? state.end - (state.end - state.last) / 10n : state.end, state)) return
  throw refused(
    `The tenant has used the sequence ${quote(toLabel(state))} up to ${wanted}, which would leave too few values. ` +
      'Make the sequence and its column bigint, and migrate'
  )
}

function buildAdvanceSql ({ relation, last, step }: SequenceState, wanted: bigint, isShared: boolean): string {
  const name = toQualifiedName(relation)
  const count = (wanted - last) / step + BigInt((wanted - last) % step !== 0n)
  if (isShared && count <= MAX_DRAWN) return `select max(nextval(${literal(name)})) from generate_series(1, ${count})`
  return `select setval(${literal(name)}, ${wanted}) from ${name}
    where last_value ${step > 0n ? '<=' : '>='} ${wanted}`
}
