// Makes Prisma's own adapter for node-postgres send its SQL to a tenant pool.
import { PrismaPg } from '@prisma/adapter-pg'
import { TenancyError } from '../../../shared/errors.js'
import type { QueryConfig, TenantPool } from '../pg/types.js'
import type { ScopedBatches } from './prisma-internals.js'

/**
 * Prisma writes a schema before each table and enum. It is given this one, which is then removed from its SQL, so that
 * the tenant's search path finds the tenant's own tables and the shared ones.
 */
const PLACEHOLDER_SCHEMA = 'tenancy_search_path'
const QUALIFIER = `"${PLACEHOLDER_SCHEMA}".`

const toUnqualified = (config: QueryConfig): QueryConfig => ({ ...config, text: config.text.replaceAll(QUALIFIER, '') })

function refuseSocket (): never {
  throw new TenancyError('UNSUPPORTED', 'This version of @prisma/adapter-pg opens its own connections. Use version 7')
}

/**
 * `PrismaPg` takes a pool only if it is an instance of its own copy of node-postgres. So it makes a pool itself, which
 * can open no socket, and whose two methods are then replaced.
 */
export class TenantAdapter extends PrismaPg {
  /** Whether a client has connected through it. */
  isUsed = false
  readonly #pool: TenantPool
  readonly #batches: ScopedBatches

  constructor (pool: TenantPool, batches: ScopedBatches) {
    super({ stream: refuseSocket }, { schema: PLACEHOLDER_SCHEMA })
    this.#pool = pool
    this.#batches = batches
  }

  override async connect (): ReturnType<PrismaPg['connect']> {
    const adapter = await super.connect()
    Object.assign(adapter.underlyingDriver(), {
      query: (config: QueryConfig) => {
        this.#batches.checkStatement()
        return this.#pool.query(toUnqualified(config))
      },
      connect: async () => {
        this.#batches.countTransaction()
        const client = await this.#pool.connect()
        const query = client.query.bind(client)
        return Object.assign(client, { query: (config: QueryConfig) => query(toUnqualified(config)) })
      }
    })
    this.isUsed = true
    return adapter
  }
}
