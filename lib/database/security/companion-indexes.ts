// A tenant table's keys start with the tenant column, and it is the policy's `tenant_id = …` that lets `where id = 1`
// use them. So where the policy is lifted, each such index gets a companion: the same index without that column.
import { createHash } from 'node:crypto'
import { identifier } from '../../shared/postgres/quote.js'
import { COMPANION_PREFIX } from '../sql/own-access.js'
import { isCompanion, type Index, type IndexedTable } from './hidden-indexes.js'

export interface Companion {
  readonly name: string
  /** What follows USING. */
  readonly definition: string
}

const BTREE = 'btree ('
const PUNCTUATION = /"(?:[^"]|"")*"|'(?:[^']|'')*'|[(),]/g

/** Splits a B-tree's definition, as Postgres prints it, into its keys and the clauses after them. */
function parseBtree (definition: string): { keys: string[], rest: string } | undefined {
  if (!definition.startsWith(BTREE)) return undefined
  const keys: string[] = []
  let start = BTREE.length
  let depth = 0
  for (const { 0: text, index } of definition.matchAll(PUNCTUATION)) {
    if (text === '(') depth++
    if (depth === 1 && (text === ',' || text === ')')) {
      keys.push(definition.slice(start, index).trim())
      start = index + 1
    }
    if (text === ')' && --depth === 0) break
  }
  return { keys, rest: definition.slice(start).replace(' NULLS NOT DISTINCT', '') }
}

/** Returns `undefined` for an index that is as good as before without a condition on the column. */
function removeColumn (definition: string, column: string): string | undefined {
  const { keys = [], rest = '' } = parseBtree(definition) ?? {}
  const spellings = [column, identifier(column)]
  const isColumn = (key: string): boolean => spellings.some((name) => `${key} `.startsWith(`${name} `))
  if (!keys.slice(0, -1).some(isColumn)) return undefined
  return `${BTREE}${keys.filter((key) => !isColumn(key)).join(', ')})${rest}`
}

/** Companions are recognised by their definitions, so renaming a table or a column does not rebuild them. */
export function planCompanions (table: IndexedTable, column: string): { missing: Companion[], stale: Index[] } {
  const valid = table.indexes.filter(({ isValid }) => isValid)
  const originals = valid.filter((index) => !isCompanion(index)).map(({ definition }) => definition)
  const wanted = new Set(originals.flatMap((definition) => removeColumn(definition, column) ?? []))
  for (const definition of originals) wanted.delete(definition)
  const kept = valid.filter((index) => isCompanion(index) && wanted.delete(index.definition))
  // Two runners choose the same name, and never that of a valid index.
  const toName = (definition: string): string => {
    const hash = createHash('sha256').update(JSON.stringify([table.oid, definition, valid.map(({ name }) => name)]))
    return COMPANION_PREFIX + hash.digest('hex').slice(0, 16)
  }
  return {
    missing: [...wanted].map((definition) => ({ name: toName(definition), definition })),
    stale: table.indexes.filter((index) => isCompanion(index) && !kept.includes(index))
  }
}
