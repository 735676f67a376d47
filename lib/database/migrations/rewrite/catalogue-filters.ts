// For each catalogue, the SQL condition that limits its rows to some schemas. catalogue-queries.ts applies them.
import { SCHEMA_LEDGER } from '../../sql/system-tables.js'

export type CatalogueSchema = 'pg_catalog' | 'information_schema'

/** Builds a condition on the catalogue's row, whose alias is `ROW`. `schemas` is an SQL list of the schemas to show. */
export type Filter = (schemas: string) => string

/** Every table in a filter has an alias, so that its columns cannot clash with the variables of a PL/pgSQL block. */
export const ROW = 'tenancy_seen'

/** The ledger lives in the tenant's schema, but a migration that loops over its tables must not find it. */
function excludeLedger (nameColumn: string): string {
  return `${nameColumn}::pg_catalog.text not in ('${SCHEMA_LEDGER}', '${SCHEMA_LEDGER}_pkey')`
}

function matchSchemas (oidColumn: string, schemas: string): string {
  const oids = `select tenancy_n.oid from pg_catalog.pg_namespace tenancy_n where tenancy_n.nspname in (${schemas})`
  return `${oidColumn} in (${oids})`
}

/** For a catalogue that has the schema's name in a column. */
function filterByName (schemaColumn: string, tableColumn?: string): Filter {
  const andNotLedger = tableColumn === undefined ? '' : ` and ${excludeLedger(`${ROW}.${tableColumn}`)}`
  return (schemas) => `${ROW}.${schemaColumn}::pg_catalog.name in (${schemas})${andNotLedger}`
}

/** For a catalogue that has the schema's oid in a column. */
function filterByOid (schemaColumn: string, nameColumn: string): Filter {
  return (schemas) => `${matchSchemas(`${ROW}.${schemaColumn}`, schemas)} and ${excludeLedger(`${ROW}.${nameColumn}`)}`
}

/** For a catalogue with no schema of its own, whose `oidColumn` refers to a row of the catalogue `parent`. */
function filterByParent (oidColumn: string, parent: string, schemaColumn: string, nameColumn: string): Filter {
  return (schemas) =>
    `exists (select from pg_catalog.${parent} tenancy_p where tenancy_p.oid = ${ROW}.${oidColumn} ` +
    `and ${matchSchemas(`tenancy_p.${schemaColumn}`, schemas)} and ${excludeLedger(`tenancy_p.${nameColumn}`)})`
}

function filterByTable (oidColumn: string): Filter {
  return filterByParent(oidColumn, 'pg_class', 'relnamespace', 'relname')
}

/** Also shows the objects that belong to an extension, whatever their schema. */
function includeExtensions (filter: Filter): Filter {
  return (schemas) =>
    `(${filter(schemas)} or exists (select from pg_catalog.pg_depend tenancy_d ` +
    `where tenancy_d.classid = ${ROW}.tableoid and tenancy_d.objid = ${ROW}.oid and tenancy_d.deptype = 'e'))`
}

/** Gives the same filter to several catalogues, whose names are separated by spaces. */
function toEntries (catalogues: string, filter: Filter): Array<[string, Filter]> {
  return catalogues.split(' ').map((catalogue) => [catalogue, filter])
}

const PG_CATALOG = new Map<string, Filter>([
  ['pg_namespace', filterByName('nspname')],
  ['pg_class', filterByOid('relnamespace', 'relname')],
  ['pg_constraint', filterByOid('connamespace', 'conname')],
  ['pg_statistic_ext', filterByOid('stxnamespace', 'stxname')],
  ['pg_type', includeExtensions(filterByOid('typnamespace', 'typname'))],
  ['pg_proc', includeExtensions(filterByOid('pronamespace', 'proname'))],
  ['pg_collation', includeExtensions(filterByOid('collnamespace', 'collname'))],
  ['pg_operator', includeExtensions(filterByOid('oprnamespace', 'oprname'))],
  ['pg_ts_config', includeExtensions(filterByOid('cfgnamespace', 'cfgname'))],
  ['pg_ts_dict', includeExtensions(filterByOid('dictnamespace', 'dictname'))],
  ['pg_enum', filterByParent('enumtypid', 'pg_type', 'typnamespace', 'typname')],
  ['pg_attribute', filterByTable('attrelid')],
  ['pg_attrdef', filterByTable('adrelid')],
  ['pg_index', filterByTable('indrelid')],
  ['pg_trigger', filterByTable('tgrelid')],
  ['pg_policy', filterByTable('polrelid')],
  ['pg_rewrite', filterByTable('ev_class')],
  ['pg_inherits', filterByTable('inhrelid')],
  ['pg_partitioned_table', filterByTable('partrelid')],
  ['pg_sequence', filterByTable('seqrelid')],
  ...toEntries(
    'pg_tables pg_indexes pg_policies pg_rules pg_stats pg_publication_tables',
    filterByName('schemaname', 'tablename')
  ),
  ...['stat_user', 'stat_all', 'statio_user', 'statio_all'].flatMap((kind) =>
    toEntries(`pg_${kind}_tables pg_${kind}_indexes`, filterByName('schemaname', 'relname'))
  ),
  ...toEntries(
    'pg_views pg_matviews pg_sequences pg_statio_user_sequences pg_statio_all_sequences',
    filterByName('schemaname')
  )
])
const INFORMATION_SCHEMA = new Map<string, Filter>([
  ...toEntries(
    'tables columns views table_constraints key_column_usage table_privileges column_privileges role_table_grants',
    filterByName('table_schema', 'table_name')
  ),
  ...toEntries(
    'referential_constraints check_constraints constraint_column_usage constraint_table_usage domain_constraints',
    filterByName('constraint_schema')
  ),
  ...toEntries('routines parameters routine_privileges', filterByName('specific_schema')),
  ['user_defined_types', filterByName('user_defined_type_schema')],
  ['attributes', filterByName('udt_schema')],
  ['schemata', filterByName('schema_name')],
  ['sequences', filterByName('sequence_schema')],
  ['triggers', filterByName('trigger_schema')],
  ['domains', filterByName('domain_schema')]
])

/** Returns `undefined` for a name that is not one of the catalogues that can be filtered. */
export function findFilter (schema: CatalogueSchema, catalogue: string): Filter | undefined {
  return (schema === 'pg_catalog' ? PG_CATALOG : INFORMATION_SCHEMA).get(catalogue)
}
