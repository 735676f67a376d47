// Chooses the isolation mode and the server of a new tenant.
import { isObject, option } from '../../shared/checks.js'
import { badOption } from '../../shared/errors.js'
import type { Tenant } from '../../shared/tenant.js'
import type { Cluster } from '../cluster.js'
import { DYNAMIC_NAME_RULE, isDynamicServerName } from '../server-settings.js'
import { DEFAULT_SERVER } from '../settings.js'
import { ISOLATIONS, type PlacementChoice, type PlacementRequest } from '../types.js'
import { parsePlacementRequest } from './placement-request.js'

async function callPlace ({ settings, app }: Cluster, tenant: Tenant): Promise<PlacementChoice> {
  const choice: unknown = await app.detach(async () => await settings.place?.(tenant)) ?? {}
  if (!isObject(choice)) throw badOption('place must return an object such as { isolation, server }, or nothing')
  option.keys('What place returned', choice, ['isolation', 'server'])
  const { isolation, server } = choice
  // The name is not changed to lower case, because two tenants' ids could then lead to the same server.
  if (server !== undefined && server !== null && !isDynamicServerName(server)) {
    throw badOption(`The server that place returned must be a name of ${DYNAMIC_NAME_RULE}`)
  }
  return {
    isolation: option.oneOf('The isolation that place returned', isolation ?? settings.isolation, ISOLATIONS),
    server: server ?? undefined
  }
}

/**
 * Returns the request with `isolation` and `server` filled in. If it names neither, the `place` option chooses. What is
 * still missing then gets its default. Throws `INVALID` for a bad request and for a server that does not exist.
 */
export async function resolvePlacementRequest (
  cluster: Cluster,
  tenant: Tenant,
  request: PlacementRequest
): Promise<PlacementRequest & Required<Pick<PlacementRequest, 'isolation' | 'server'>>> {
  const { settings } = cluster
  const given = parsePlacementRequest(settings, request)
  const { isolation = settings.isolation, server = DEFAULT_SERVER } =
    (given.isolation ?? given.server) === undefined ? await callPlace(cluster, tenant) : given
  await cluster.assertServer(server)
  // Whether the request may have a name depends on the mode, which may not have been known before.
  return { ...parsePlacementRequest(settings, { ...given, isolation, server }), isolation, server }
}
