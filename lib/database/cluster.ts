import { TenancyError } from '../shared/errors.js'
import { identifier } from '../shared/postgres/quote.js'
import { quote } from '../shared/text.js'
import { Placements, type Site } from './placement/placements.js'
import { Server } from './pool/server.js'
import { ContextGaps } from './security/missing-policies.js'
import { Roles } from './security/roles.js'
import { DEFAULT_SERVER, type DatabaseSettings } from './settings.js'
import type { ConnectionStats } from './types.js'

const CLOSE_GRACE_MS = 5000

/** All of one app's database servers, and what is known of them. */
export class Cluster {
  readonly settings: DatabaseSettings
  readonly central: Server
  readonly placements: Placements
  readonly roles: Roles
  readonly gaps: ContextGaps = new ContextGaps(this)
  readonly #servers: ReadonlyMap<string, Server>

  constructor (settings: DatabaseSettings) {
    this.settings = settings
    this.#servers = new Map(
      [...settings.servers].map(([name, server]) => [name, new Server(name, server, settings.acquireTimeout)])
    )
    this.central = this.server(DEFAULT_SERVER)
    this.placements = new Placements(this.central, settings.systemSchema)
    this.roles = new Roles(settings)
  }

  server (name: string): Server {
    const server = this.#servers.get(name)
    if (server === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        `A tenant is on the server ${quote(name)}, which is not in servers. Add it back`
      )
    }
    return server
  }

  /** Temporary tables come last, where by default they would come first and hide real ones. */
  searchPathOf ({ schema }: Pick<Site, 'schema'>): string {
    return [...new Set([schema, ...this.settings.sharedSchemas])].map(identifier).concat('pg_temp').join(', ')
  }

  stats (): Record<string, ConnectionStats> {
    return Object.fromEntries([...this.#servers].map(([name, server]) => [name, server.budget.stats()]))
  }

  async close (): Promise<void> {
    await Promise.all([...this.#servers.values()].map(async (server) => await server.budget.close(CLOSE_GRACE_MS)))
  }
}
