// Every option of the command line, with its help text and its parser. Each command lists the options that it accepts.
import { ISOLATIONS } from '../database/types.js'
import { isObject } from '../shared/checks.js'
import { isContextName } from '../shared/postgres/session-settings.js'
import { STATUSES } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import { usageError } from './failure.js'
import { parsePeriod } from './period.js'

interface Option<T> {
  /** The placeholder for the value in the help, such as `FILE`. A flag has none. */
  readonly value?: string
  readonly help: string
  /** `given` has one item for each time that the option appears on the command line. */
  parse (given: readonly string[], name: string): T
}

const defineFlag = (help: string): Option<true> => ({ help, parse: () => true })

function defineSingle<T> (value: string, help: string, parse: (text: string, name: string) => T): Option<T> {
  return {
    value,
    help,
    parse ([text = '', ...others], name) {
      if (others.length > 0) throw usageError(`Give ${name} once`)
      if (text.trim() === '') throw usageError(`${name} is empty`)
      return parse(text.trim(), name)
    }
  }
}

const defineText = (value: string, help: string): Option<string> => defineSingle(value, help, (given) => given)

function defineInteger (min: number, max: number, help: string): Option<number> {
  return defineSingle('N', help, (given, name) => {
    if (/^\d+$/.test(given) && Number(given) >= min && Number(given) <= max) return Number(given)
    throw usageError(`${name} must be a whole number from ${min} to ${max}, but is ${quote(given)}`)
  })
}

const createChoiceParser = <T extends string>(allowed: readonly T[]) => (given: string, name: string): T => {
  const found = allowed.find((each) => each === given.toLowerCase())
  if (found === undefined) throw usageError(`${name} must be one of ${allowed.join(', ')}, but is ${quote(given)}`)
  return found
}

/** A comma-separated list. An empty item is refused, since an unset shell variable must not come to mean "all". */
function defineList<T> (value: string, help: string, parse: (text: string, name: string) => T): Option<T[]> {
  return {
    value,
    help,
    parse: (given, name) => given.flatMap((each) => each.split(',')).map((item) => {
      if (item.trim() === '') throw usageError(`${name} is empty, or has an empty item`)
      return parse(item.trim(), name)
    })
  }
}

function parseJsonObject (given: string, name: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(given)
    if (isObject(value)) return value
  } catch {}
  throw usageError(`${name} must be a JSON object, such as '{"plan":"pro"}'`)
}

function parseCanary (given: string, name: string): number | `${number}%` {
  const [, digits, percent] = /^(\d+(?:\.\d+)?)\s*(%?)$/.exec(given) ?? []
  const value = Number(digits)
  if (percent === '%' && value > 0 && value <= 100) return `${value}%`
  if (percent === '' && Number.isSafeInteger(value) && value >= 1) return value
  throw usageError(`${name} must be a whole number from 1 up, or a share such as 10%, but is ${quote(given)}`)
}

function parseContextColumn (given: string, option: string): { name: string, column: string } {
  const [name = '', column = ''] = given.split(/=(.*)/s).map((part) => part.trim())
  if (isContextName(name) && column !== '') return { name, column }
  throw usageError(`${option} must be a context and its column, such as project=project_id, but is ${quote(given)}`)
}

export const OPTIONS = {
  app: defineText('FILE', 'The app file. By default, "fastify-tenancy": { "app" } in the nearest package.json'),
  json: defineFlag('Print only JSON on stdout'),
  help: defineFlag('Show the commands, or the options of one'),
  version: defineFlag('Show the version'),
  tenants: defineList('A,B', 'Slugs or ids', (name) => name),
  tenant: defineText('TENANT', 'A slug or an id'),
  all: defineFlag('Every tenant that is not deleted, or with tenant-table every table'),
  status: defineList('A,B', `Only tenants with these statuses: ${STATUSES.join(', ')}`, createChoiceParser(STATUSES)),
  concurrency: defineInteger(1, 1000, 'How many tenants at once. 4 by default'),
  'dry-run': defineFlag('Say what would be done, and do nothing'),
  yes: defineFlag('Do not ask first'),
  steps: defineInteger(1, 100_000, 'How many migrations. 1 by default'),
  to: defineText('MIGRATION', 'The last migration to keep. Safe to repeat, unlike --steps'),
  central: defineFlag('The central site, and no tenant'),
  through: defineText('MIGRATION', 'The last migration to record as applied'),
  'from-ledger': defineFlag("Record as applied what another tool's own ledger lists"),
  ledger: defineText('TABLE', 'The same, from a table with another name'),
  canary: defineSingle('N|N%', 'Only so many of the tenants that are behind, or that share of them', parseCanary),
  'max-failures': defineInteger(1, 1_000_000, 'Begin no further tenant once so many have failed'),
  id: defineText('ID', 'A generated one by default'),
  domain: defineList('A,B', 'Its custom domains, the primary one first', (host) => host),
  type: defineText('TYPE', 'Its type'),
  parent: defineText('TENANT', 'Its parent'),
  sharing: defineText('MODEL', 'Its sharing model'),
  data: defineSingle('JSON', 'Its data', parseJsonObject),
  'no-provision': defineFlag('Only claim the names'),
  isolation: defineSingle('MODE', ISOLATIONS.join(', '), createChoiceParser(ISOLATIONS)),
  server: defineText('NAME', "A name from the database plugin's servers"),
  name: defineText('NAME', 'The name of its database or schema'),
  adopt: defineFlag('Take over a database, a schema or rows that exist'),
  baseline: defineFlag('With --adopt: record the migrations as applied, and run none'),
  message: defineText('TEXT', 'What clients are told'),
  'retry-after': defineInteger(0, 31_536_000, 'Seconds, for the Retry-After header'),
  secret: defineText('SECRET', 'Lets in the requests that bring it'),
  'release-id': defineFlag('Let a new tenant take the id'),
  slug: defineText('SLUG', "The new tenant's slug. The archive's by default"),
  replace: defineText('TENANT', "Replace this tenant's data, and create no tenant"),
  'allow-other-tenant': defineFlag("With --replace: accept another tenant's archive"),
  secrets: defineFlag("Copy the tenant's secrets too"),
  'no-secrets': defineFlag("Leave out the archive's secrets"),
  'leave-shared-rows': defineFlag('Leave behind the rows of its own copies of shared tables'),
  url: defineText('URL', "Read the tables from this database, and not from the app's migrations"),
  schema: defineText('NAME', 'With --url: the schema of the tables. public by default'),
  except: defineList('A,B', 'With --all: the tables to leave out', (name) => name),
  column: defineText('NAME', 'The tenant column, which is added where it is missing. tenant_id by default'),
  'first-tenant': defineText('ID', 'The id of the tenant that gets the existing rows'),
  'movable-keys': defineFlag('Put the tenant column in generated primary keys too, so that tenants can move'),
  share: defineSingle(
    'LEVEL',
    "What a family may do with each other's rows: none, reads or writes",
    createChoiceParser(['none', 'reads', 'writes'] as const)
  ),
  context: defineList('NAME=COLUMN', "Limit queries to the rows of a context's current id", parseContextColumn),
  'required-context': defineList('NAME=COLUMN', 'The same, and fail while the context is not set', parseContextColumn),
  period: defineSingle(
    'PERIOD',
    'A day, a month or a range in UTC, as 2030-01-31, 2030-01 or 2030-01-15..2030-02-14. This month by default',
    parsePeriod
  ),
  sort: defineText('NAME', 'The column to sort by, such as databaseMs or a quota. requests by default'),
  limit: defineInteger(1, 1_000_000_000, 'How many tenants. 20 by default, or with --json all')
}

export type OptionName = keyof typeof OPTIONS

export type Options = { readonly [Name in OptionName]?: ReturnType<typeof OPTIONS[Name]['parse']> }

/** Returns which other migration tool's ledger to read, if any: a table's name, or `true` for the usual table. */
export function parseLedgerOptions (options: Options): true | string | undefined {
  const ledger = options.ledger ?? options['from-ledger']
  if (ledger !== undefined && options.through !== undefined) {
    throw usageError('Give --through or a ledger, and not both')
  }
  return ledger
}

export const COMMON_OPTIONS: readonly OptionName[] = ['app', 'json', 'help', 'version']
