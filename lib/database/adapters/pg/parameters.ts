// Converts a query's values to text, by the rules of node-postgres.
import { isDate } from 'node:util/types'
import { TenancyError } from '../../../shared/errors.js'
import { toByteaText } from '../../pool/raw-types.js'

type Parameter = string | Buffer | null

const pad = (value: number, width = 2): string => String(value).padStart(width, '0')
const toBuffer = (view: ArrayBufferView): Buffer => Buffer.from(view.buffer, view.byteOffset, view.byteLength)

/** In the process's time zone, which decides what a `timestamp` or a `date` column stores. */
function toDateText (date: Date): string {
  const year = date.getFullYear()
  const minutesBehind = date.getTimezoneOffset()
  const day = [pad(year < 1 ? 1 - year : year, 4), pad(date.getMonth() + 1), pad(date.getDate())].join('-')
  const time = [date.getHours(), date.getMinutes(), date.getSeconds()].map((part) => pad(part)).join(':')
  const zone = [Math.floor(Math.abs(minutesBehind) / 60), Math.abs(minutesBehind) % 60].map((part) => pad(part))
  const era = year < 1 ? ' BC' : ''
  return `${day}T${time}.${pad(date.getMilliseconds(), 3)}${minutesBehind > 0 ? '-' : '+'}${zone.join(':')}${era}`
}

function toArrayText (items: readonly unknown[]): string {
  const elements = Array.from(items, (item) => {
    if (Array.isArray(item)) return toArrayText(item)
    const value = convert(item, [])
    if (value === null) return 'NULL'
    return `"${(typeof value === 'string' ? value : toByteaText(value)).replace(/["\\]/g, '\\$&')}"`
  })
  return `{${elements.join()}}`
}

/** `outer` has the objects whose `toPostgres` led to this value. */
function convert (value: unknown, outer: readonly object[]): Parameter {
  if (value === null || value === undefined) return null
  if (typeof value !== 'object') return String(value)
  if (ArrayBuffer.isView(value)) return toBuffer(value)
  if (isDate(value)) return toDateText(value)
  if (Array.isArray(value)) return toArrayText(value)
  if (!('toPostgres' in value) || typeof value.toPostgres !== 'function') return JSON.stringify(value) ?? null
  if (outer.includes(value)) {
    throw new TenancyError('INVALID', "A value's toPostgres() leads back to that value. Have it return text")
  }
  return convert(value.toPostgres(toParameter), [...outer, value])
}

export function toParameter (value: unknown): Parameter {
  return typeof value === 'string' ? value : convert(value, [])
}
