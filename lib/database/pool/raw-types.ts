// postgres.js converts dates, JSON and some arrays in its own way. Query layers such as Drizzle do these conversions
// themselves, so the pool's connections pass such values through unchanged.
import type { Sql } from 'postgres'

/** Oids: timestamptz, date, time and timestamp, and then arrays of date, timestamptz, timestamp and numeric. */
export const RAW_IN_BOTH_DIRECTIONS = [1184, 1082, 1083, 1114, 1182, 1185, 1115, 1231]
/** Oids: json and jsonb. They are parsed in results, and must be sent as text. */
const RAW_IN_PARAMETERS = [114, 3802]

/** Oids: name, text, json, char(n), varchar and jsonb. */
const TEXT_TYPES = [19, 25, 114, 1042, 1043, 3802]
const BYTEA = 17

const unchanged = (value: unknown): unknown => value

export function toByteaText (bytes: Uint8Array): string {
  return `\\x${Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength).toString('hex')}`
}

/** A parameter that is sent as UTF-8 text if it has a text type, and otherwise as a bytea is. */
export class Bytes {
  readonly buffer: Buffer

  constructor (buffer: Buffer) {
    this.buffer = buffer
  }

  toString (): string {
    return toByteaText(this.buffer)
  }
}

export function disableConversions ({ options }: Sql): void {
  for (const oid of RAW_IN_BOTH_DIRECTIONS) options.parsers[oid] = options.serializers[oid] = unchanged
  for (const oid of RAW_IN_PARAMETERS) options.serializers[oid] = unchanged
  for (const oid of [...TEXT_TYPES, BYTEA]) {
    const serialize = options.serializers[oid] ?? String
    options.serializers[oid] = (value: unknown) =>
      value instanceof Bytes ? String(oid === BYTEA ? value : value.buffer) : serialize(value)
  }
}
