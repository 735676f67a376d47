import type { PrismaPg } from '@prisma/adapter-pg'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { centralOwner, createCurrentOwner } from '../lib/core/scope/owners.js'
import type { ResourceOwner } from '../lib/core/scope/types.js'
import { createPool } from '../lib/database/adapters/pg/pool.js'
import { TenantAdapter } from '../lib/database/adapters/prisma/adapter.js'
import { ScopedBatches } from '../lib/database/adapters/prisma/prisma-internals.js'
import { PrismaViews } from '../lib/database/adapters/prisma/view.js'
import { findDatabaseHandle } from '../lib/database/handle.js'
import { option, REGISTER_OPTIONS } from '../lib/shared/checks.js'
import { badOption } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

/** Merge `client: PrismaClient`, and `centralClient` if you pass one, into this interface to type `scope.prisma`. */
export interface PrismaTypes {}

type ClientOf<Key extends string, Otherwise> = PrismaTypes extends Record<Key, infer Client> ? Client : Otherwise

/** What the plugin itself calls. */
interface PrismaClientLike {
  $connect (): Promise<void>
  $disconnect (): Promise<void>
}

type TenantPrisma = ClientOf<'client', PrismaClientLike>
type CentralPrisma = ClientOf<'centralClient', TenantPrisma>

export interface TenantPrismaOptions {
  /** Makes a new client with this adapter. It is called once for the central site, and then once for all tenants. */
  client: (adapter: PrismaPg) => TenantPrisma
  /** Makes `central.prisma` instead, if the central database has a Prisma schema of its own. */
  centralClient?: (adapter: PrismaPg) => CentralPrisma
}

declare module './tenancy.js' {
  interface TenantResources { prisma: TenantPrisma }
  interface CentralResources { prisma: CentralPrisma }
}

async function fastifyTenantPrisma (app: FastifyInstance, options: TenantPrismaOptions): Promise<void> {
  const kernel = getKernel(app)
  option.keys('The options object of the Prisma plugin', options, ['client', 'centralClient', ...REGISTER_OPTIONS])
  option.function('client', options.client)
  option.optionalFunction('centralClient', options.centralClient)
  const database = findDatabaseHandle(app.tenancy)
  if (database === undefined) {
    throw badOption('The Prisma plugin needs a database plugin. Register fastify-tenancy/postgres before it')
  }

  const connect = async (name: keyof TenantPrismaOptions, owner: ResourceOwner): Promise<PrismaClientLike> => {
    const batches = new ScopedBatches(() => owner.scope() ?? owner)
    const adapter = new TenantAdapter(createPool({ ...database.pgContext, endsOwnTransactions: true }, owner), batches)
    const client = options[name]?.(adapter)
    if (typeof client?.$connect === 'function') await client.$connect()
    // A client with another adapter would not be bound to any tenant.
    if (client === undefined || !adapter.isUsed) {
      throw badOption(`${name} must return a new client with the adapter that it gets: new PrismaClient({ adapter })`)
    }
    kernel.shutdown.add(async () => await client.$disconnect())
    batches.install(client)
    return client
  }
  // An app may keep the last client that it made in a variable. That must not be the central one, which sees all rows.
  const central = await connect(options.centralClient === undefined ? 'client' : 'centralClient', centralOwner)
  const tenants = await connect('client', createCurrentOwner(kernel.scopes))
  const views = new PrismaViews(kernel.scopes)
  app.tenancy.addResource('prisma', {
    view: (owner) => views.create(owner === centralOwner ? central : tenants, owner) as TenantPrisma
  })
}

/** Gives each tenant the app's Prisma client as `scope.prisma`. Register a database plugin before it. */
const tenantPrisma: FastifyPluginAsync<TenantPrismaOptions> = fp(
  fastifyTenantPrisma,
  pluginMeta('fastify-tenancy/prisma')
)

export default tenantPrisma
