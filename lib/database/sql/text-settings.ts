import { literal } from '../../shared/postgres/quote.js'

/** With these, a value has one text on every server, and that text reads back as the same value. */
export const TEXT_SETTINGS: Readonly<Record<string, string>> = {
  datestyle: 'ISO, MDY',
  intervalstyle: 'postgres',
  timezone: 'UTC',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
  xmloption: 'content',
  array_nulls: 'on'
}

export function buildSetClauses (verb: 'set' | 'set local', settings: Readonly<Record<string, string>>): string[] {
  return Object.entries(settings).map(([name, value]) => `${verb} ${name} = ${literal(value)}`)
}

/** Statements that apply `TEXT_SETTINGS` until the transaction ends. */
export const TEXT_SETTINGS_SQL: string = buildSetClauses('set local', TEXT_SETTINGS).join('; ')
