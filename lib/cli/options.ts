import { ISOLATIONS } from '../database/types.js'
import { isObject } from '../shared/checks.js'
import { STATUSES } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import { usage } from './failure.js'

interface Option<T> {
  /** What stands for the value in the help. A flag has none. */
  readonly value?: string
  readonly help: string
  /** Gets each value that was given. */
  parse (given: readonly string[], name: string): T
}

const flag = (help: string): Option<true> => ({ help, parse: () => true })

function single<T> (value: string, help: string, parse: (text: string, name: string) => T): Option<T> {
  return {
    value,
    help,
    parse ([text = '', ...others], name) {
      if (others.length > 0) throw usage(`Give ${name} once`)
      if (text.trim() === '') throw usage(`${name} is empty`)
      return parse(text.trim(), name)
    }
  }
}

const text = (value: string, help: string): Option<string> => single(value, help, (given) => given)

const integer = (min: number, max: number, help: string): Option<number> => single('N', help, (given, name) => {
  if (/^\d+$/.test(given) && Number(given) >= min && Number(given) <= max) return Number(given)
  throw usage(`${name} must be a whole number from ${min} to ${max}, but is ${quote(given)}`)
})

const among = <T extends string>(allowed: readonly T[]) => (given: string, name: string): T => {
  const found = allowed.find((each) => each === given.toLowerCase())
  if (found === undefined) throw usage(`${name} must be one of ${allowed.join(', ')}, but is ${quote(given)}`)
  return found
}

/** An empty item is refused: it is what an unset shell variable leaves, and must not come to mean "all". */
function list<T> (value: string, help: string, parse: (text: string, name: string) => T): Option<T[]> {
  return {
    value,
    help,
    parse: (given, name) => given.flatMap((each) => each.split(',')).map((item) => {
      if (item.trim() === '') throw usage(`${name} is empty, or has an empty item`)
      return parse(item.trim(), name)
    })
  }
}

function jsonObject (given: string, name: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(given)
    if (isObject(value)) return value
  } catch {}
  throw usage(`${name} must be a JSON object, such as '{"plan":"pro"}'`)
}

function canary (given: string, name: string): number | `${number}%` {
  const [, digits, percent] = /^(\d+(?:\.\d+)?)\s*(%?)$/.exec(given) ?? []
  const value = Number(digits)
  if (percent === '%' && value > 0 && value <= 100) return `${value}%`
  if (percent === '' && Number.isSafeInteger(value) && value >= 1) return value
  throw usage(`${name} must be a whole number from 1 up, or a share such as 10%, but is ${quote(given)}`)
}

export const OPTIONS = {
  app: text('FILE', 'The app file. By default, "fastify-tenancy": { "app" } in the nearest package.json'),
  json: flag('Print only JSON on stdout'),
  help: flag('Show the commands, or the options of one'),
  version: flag('Show the version'),
  tenants: list('A,B', 'Slugs or ids', (name) => name),
  tenant: text('TENANT', 'A slug or an id'),
  all: flag('Every tenant that is not deleted'),
  status: list('A,B', `Only tenants with these statuses: ${STATUSES.join(', ')}`, among(STATUSES)),
  concurrency: integer(1, 1000, 'How many tenants at once. 4 by default'),
  'dry-run': flag('Say what would be done, and do nothing'),
  yes: flag('Do not ask first'),
  steps: integer(1, 100_000, 'How many migrations. 1 by default'),
  to: text('MIGRATION', 'The last migration to keep. Safe to repeat, unlike --steps'),
  central: flag('The central site, and no tenant'),
  through: text('MIGRATION', 'The last migration to record as applied'),
  'from-ledger': flag("Record as applied what another tool's own ledger lists"),
  ledger: text('TABLE', 'The same, from a table with another name'),
  canary: single('N|N%', 'Only so many of the tenants that are behind, or that share of them', canary),
  'max-failures': integer(1, 1_000_000, 'Begin no further tenant once so many have failed'),
  id: text('ID', 'A generated one by default'),
  domain: list('A,B', 'Its custom domains, the primary one first', (host) => host),
  type: text('TYPE', 'Its type'),
  parent: text('TENANT', 'Its parent'),
  sharing: text('MODEL', 'Its sharing model'),
  data: single('JSON', 'Its data', jsonObject),
  'no-provision': flag('Only claim the names'),
  isolation: single('MODE', ISOLATIONS.join(', '), among(ISOLATIONS)),
  server: text('NAME', "A key of the database plugin's servers"),
  name: text('NAME', 'The name of its database or schema'),
  adopt: flag('Take over a database, a schema or rows that exist'),
  baseline: flag('With --adopt: record the migrations as applied, and run none'),
  message: text('TEXT', 'What clients are told'),
  'retry-after': integer(0, 31_536_000, 'Seconds, for the Retry-After header'),
  secret: text('SECRET', 'Lets in the requests that bring it'),
  'release-id': flag('Let a new tenant take the id')
}

export type OptionName = keyof typeof OPTIONS

export type Options = { readonly [Name in OptionName]?: ReturnType<typeof OPTIONS[Name]['parse']> }

/** The other tool's ledger that the options ask for, if any. */
export function ledgerOf (options: Options): true | string | undefined {
  const ledger = options.ledger ?? options['from-ledger']
  if (ledger !== undefined && options.through !== undefined) throw usage('Give --through or a ledger, and not both')
  return ledger
}

export const COMMON_OPTIONS: readonly OptionName[] = ['app', 'json', 'help', 'version']
