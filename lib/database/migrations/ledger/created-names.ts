// The text of an SQL file says what it creates, but a schema module shows that only when it runs. So its ledger entry
// lists the names, each as `KIND NAME` in `steps`. This is a stored format.
import { identifier } from '../../../shared/postgres/quote.js'
import { SCHEMA_MODULE_CHECKSUM } from '../files/checksum.js'
import { Inventory } from '../rewrite/inventory.js'
import type { Extension } from '../script.js'
import type { LedgerEntry } from './ledger.js'

export function toCreatedNames ({ objects, relations, schemas, commonTables, extensions }: Inventory): string[] {
  return [
    ...[...objects].flatMap(([name, { isTable, isQualified }]) => [
      `${relations.has(name) ? 'relation' : isTable ? 'dynamic-relation' : 'object'} ${name}`,
      ...isQualified ? [`qualified ${name}`] : []
    ]),
    ...[...schemas].map((name) => `schema ${name}`),
    ...[...commonTables].map((name) => `outside ${name}`),
    ...extensions.filter(({ schema }) => schema === undefined).map(({ name }) => `extension ${name}`)
  ]
}

function toExtension (name: string): Extension {
  const toSql = (schema: string): string =>
    `create extension if not exists ${identifier(name)} schema ${identifier(schema)}`
  return { name, schema: undefined, isOptional: false, toSql }
}

/** What the schema modules among the entries have created. It ignores the kinds that a later version may add. */
export function readCreatedNames (entries: readonly LedgerEntry[]): Inventory {
  const inventory = new Inventory()
  for (const item of entries.flatMap(({ checksum, steps }) => checksum === SCHEMA_MODULE_CHECKSUM ? steps : [])) {
    const [, kind = '', name = ''] = /^(\S+) (.*)$/s.exec(item) ?? []
    if (['relation', 'dynamic-relation', 'object', 'qualified'].includes(kind)) {
      inventory.add(name, { isTable: kind.endsWith('relation'), isQualified: kind === 'qualified' })
    }
    if (kind === 'relation') inventory.relations.add(name)
    else if (kind === 'schema') inventory.schemas.add(name)
    else if (kind === 'outside') inventory.commonTables.add(name)
    else if (kind === 'extension') inventory.extensions.push(toExtension(name))
  }
  return inventory
}
