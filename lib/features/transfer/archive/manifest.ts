// `manifest.json`, which is a stored format. What is read from an archive is untrusted, so every field is checked, and
// only known fields are kept.
import type { DatabaseManifest, DumpedName } from '../../../core/transfer-types.js'
import { input, isObject } from '../../../shared/checks.js'
import { hasCode, TenancyError } from '../../../shared/errors.js'
import type { Tenant } from '../../../shared/tenant.js'
import { printable, quote } from '../../../shared/text.js'
import { sha256, type Digest, type EntriesDigest } from './checksums.js'
import { badArchive, damaged } from './errors.js'
import { MANIFEST_PATH, toTablePath } from './paths.js'

export const FORMAT = 'fastify-tenancy'
export const VERSION = 1
export const MAX_MANIFEST_BYTES = 8 * 1024 * 1024
export const MAX_TABLES = 20_000

/** Postgres cuts a longer name short, which could make two names one. */
const MAX_NAME_LENGTH = 63
const MAX_COLUMNS = 1600
const MAX_TEXT_LENGTH = 10_000
const SHA256 = /^[0-9a-f]{64}$/

export interface Manifest {
  readonly format: typeof FORMAT
  readonly version: typeof VERSION
  /** When the export began, in ISO 8601. */
  readonly exportedAt: string
  /** The archive has the whole public record. These are the fields that an import reads. */
  readonly tenant: Pick<Tenant, 'id' | 'slug' | 'type' | 'sharing' | 'data' | 'createdAt'>
  /** `null` if the app had no database plugin. */
  readonly database: DatabaseManifest | null
  /** The CSV file of each table, in the order of `database.tables`. */
  readonly tableFiles: ReadonlyArray<Digest & { readonly path: string }>
  readonly provisioners: ReadonlyArray<EntriesDigest & { readonly name: string }>
  /** Sentences about what the archive lacks, besides those in `database.leftOut`. */
  readonly leftOut: readonly string[]
}

type Fields = Record<string, unknown>

/** The content of `manifest.sha256`, which `sha256sum --check` reads. */
export const formatManifestChecksum = (json: Uint8Array): string => `${sha256(json)}  ${MANIFEST_PATH}\n`

function readObject (name: string, value: unknown): Fields {
  if (!isObject(value)) throw input.error(name, 'an object', value)
  return value
}

/** Unlike `input.text`, it keeps white space, which may be part of a name. */
function readText (name: string, value: unknown, maxLength: number = MAX_TEXT_LENGTH): string {
  const isText = typeof value === 'string' && value.isWellFormed() && !value.includes('\0')
  if (isText && value !== '' && value.length <= maxLength) return value
  throw input.error(name, `text of 1 to ${maxLength} characters with no NUL`, value)
}

function readMatch (name: string, value: unknown, pattern: RegExp, mustBe: string): string {
  if (typeof value === 'string' && pattern.test(value)) return value
  throw input.error(name, mustBe, value)
}

const readChecksum = (name: string, value: unknown): string => readMatch(name, value, SHA256, '64 hexadecimal digits')

function assertUnique (name: string, keys: readonly string[]): void {
  if (new Set(keys).size < keys.length) throw new TenancyError('INVALID', `${name} lists an item twice`)
}

function readList<T> (name: string, value: unknown, read: (item: Fields) => T, getKey: (item: T) => string): T[] {
  const items = input.array(name, value).map((item) => read(readObject(`Each item of ${name}`, item)))
  assertUnique(name, items.map(getKey))
  return items
}

function readSentences (name: string, value: unknown): string[] {
  return input.array(name, value).map((item) => printable(readText(`Each item of ${name}`, item, MAX_MANIFEST_BYTES)))
}

function readName ({ schema, name }: Fields): DumpedName {
  return {
    schema: schema === null ? null : readText('The name of a schema', schema, MAX_NAME_LENGTH),
    name: readText('The name of a table or a sequence', name, MAX_NAME_LENGTH)
  }
}

function readColumns (value: unknown): string[] {
  const columns = input.array('columns', value, MAX_COLUMNS)
    .map((column) => readText('The name of a column', column, MAX_NAME_LENGTH))
  assertUnique('columns', columns)
  return columns
}

function readDatabase ({ isolation, migrations, tables, sequences, leftOut }: Fields): DatabaseManifest {
  const getKey = ({ schema, name }: DumpedName): string => JSON.stringify([schema, name])
  return {
    isolation: readMatch('isolation', isolation, /^[a-z]{1,32}$/, 'the name of a mode'),
    migrations: readList('migrations', migrations, ({ name, checksum }) => ({
      name: readText('The name of a migration', name),
      checksum: readText('The checksum of a migration', checksum)
    }), ({ name }) => name),
    tables: readList('tables', tables, (table) => ({
      ...readName(table),
      columns: readColumns(table.columns),
      rows: input.integer('rows', table.rows, 0)
    }), getKey),
    sequences: readList('sequences', sequences, (sequence) => ({
      ...readName(sequence),
      value: readMatch('The value of a sequence', sequence.value, /^-?\d{1,19}$/, 'an integer, as text')
    }), getKey),
    leftOut: readSentences('database.leftOut', leftOut)
  }
}

/** An import checks these fields again, as it does those that a caller gives. */
function readTenant ({ id, slug, type, sharing, data, createdAt }: Fields): Manifest['tenant'] {
  return {
    id: readText('tenant.id', id, 128),
    slug: readText('tenant.slug', slug),
    type: type === null || type === '' ? null : readText('tenant.type', type),
    sharing: readText('tenant.sharing', sharing),
    data: readObject('tenant.data', data),
    createdAt: createdAt == null ? null : readText('tenant.createdAt', createdAt)
  }
}

function readFields (fields: Fields): Manifest {
  const database = fields.database === null ? null : readDatabase(readObject('database', fields.database))
  const tableFiles = readList('tableFiles', fields.tableFiles, (file) => ({
    path: readText('The path of a table', file.path),
    size: input.integer('The size of a table', file.size, 0),
    sha256: readChecksum('The checksum of a table', file.sha256)
  }), ({ path }) => path)
  const paths = database?.tables.map(toTablePath) ?? []
  if (paths.length !== tableFiles.length || paths.some((path, index) => path !== tableFiles[index]?.path)) {
    throw new TenancyError('INVALID', 'tableFiles does not match database.tables')
  }
  return {
    format: FORMAT,
    version: VERSION,
    exportedAt: readMatch('exportedAt', fields.exportedAt, /^\d{4}-\d\d-\d\dT[\d:.]{8,12}Z$/, 'a time in ISO 8601'),
    tenant: readTenant(readObject('tenant', fields.tenant)),
    database,
    tableFiles,
    provisioners: readList('provisioners', fields.provisioners, ({ name, entries, size, checksum }) => ({
      name: readMatch('The name of a provisioner', name, /^[A-Za-z][\w.:-]{0,63}$/, 'a word'),
      entries: input.integer('entries', entries, 0),
      size: input.integer('size', size, 0),
      checksum: readChecksum('The checksum of a provisioner', checksum)
    }), ({ name }) => name),
    leftOut: readSentences('leftOut', fields.leftOut)
  }
}

function parseJson (json: Buffer): unknown {
  try {
    return JSON.parse(json.toString())
  } catch {
    throw damaged('its manifest is not JSON')
  }
}

export function parseManifest (json: Buffer): Manifest {
  const fields = parseJson(json)
  if (!isObject(fields) || fields.format !== FORMAT) throw badArchive("it is not a tenant's export")
  if (fields.version !== VERSION) {
    throw badArchive(
      `its format is ${quote(fields.version)}, and this release reads format ${VERSION}. Upgrade fastify-tenancy`
    )
  }
  try {
    return readFields(fields)
  } catch (error) {
    throw hasCode(error, 'INVALID') ? damaged(`its manifest is invalid. ${error.message}`) : error
  }
}
