// Validates the option `spares`.
import { option } from '../../shared/checks.js'
import { badOption } from '../../shared/errors.js'
import { DEFAULT_SERVER, DYNAMIC_NAME_RULE, isDynamicServerName } from '../server-settings.js'
import { ISOLATIONS, type Isolation } from '../types.js'

/** The spares of one isolation mode on one server. */
export interface Stock {
  readonly isolation: Exclude<Isolation, 'row'>
  readonly server: string
  readonly count: number
}

const MAX_COUNT = 1000

export function isSameStock (one: Pick<Stock, 'server'> & { isolation: Isolation }, other: typeof one): boolean {
  return one.isolation === other.isolation && one.server === other.server
}

/**
 * Returns `undefined` without the option, and leaves out the stocks of no spares. `servers` is `undefined` if a
 * function names the servers.
 */
export function parseSpares (
  value: unknown,
  defaultIsolation: Isolation,
  servers: readonly string[] | undefined
): Stock[] | undefined {
  if (value === undefined) return undefined
  if (typeof value !== 'number' && !Array.isArray(value)) {
    throw option.error('spares', 'a number, or an array of { count, isolation, server }', value)
  }
  const isList = Array.isArray(value)
  const stocks = (isList ? value : [{ count: value }]).flatMap((item): Stock[] => {
    option.keys('An item of spares', item, ['count', 'isolation', 'server'])
    const count = option.integer(isList ? 'A count in spares' : 'spares', item.count, 0, MAX_COUNT)
    const isolation = option.oneOf('An isolation in spares', item.isolation ?? defaultIsolation, ISOLATIONS)
    const { server = DEFAULT_SERVER } = item
    // The value is not shown, because it may be a URL that was given in place of a name.
    if (!isDynamicServerName(server)) throw badOption(`A server in spares must be a name of ${DYNAMIC_NAME_RULE}`)
    if (servers !== undefined) option.oneOf('A server in spares', server, servers)
    if (count === 0) return []
    if (isolation !== 'row') return [{ isolation, server, count }]
    throw badOption(
      'Row tenants share their tables, and so need no spares. Remove spares, or name another mode, as in ' +
        "spares: [{ count: 5, isolation: 'schema' }]"
    )
  })
  const twice = stocks.find((stock, at) => stocks.slice(0, at).some((other) => isSameStock(stock, other)))
  if (twice === undefined) return stocks
  throw badOption(`spares lists ${twice.isolation} mode on the server ${twice.server} twice. Remove one of them`)
}
