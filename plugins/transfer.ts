import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import type { UnlessResource } from '../lib/core/tenancy.js'
import { findDatabaseHandle } from '../lib/database/handle.js'
import type { DatabaseMover, MoveResult, MoveTarget } from '../lib/database/transfer/types.js'
import type { Placement } from '../lib/database/types.js'
import { Calls } from '../lib/features/transfer/calls.js'
import { parseTransferSettings, type TenantTransferOptions } from '../lib/features/transfer/settings.js'
import { createTransfer } from '../lib/features/transfer/transfer.js'
import { kTransfer, type TransferMethods } from '../lib/features/transfer/types.js'
import { badOption } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export type { TransferProgress } from '../lib/core/transfer-types.js'
export type {
  CopyOptions,
  ExportPlan,
  ExportResult,
  ImportPlan,
  MoveOptions,
  RestoreOptions,
  RestoreResult,
  TransferOptions
} from '../lib/features/transfer/types.js'
export type { MoveResult, MoveTarget, TenantTransferOptions }

/** `app.tenancy.transfer`. Its methods can be destructured. */
export interface Transfer extends TransferMethods<MoveTarget, MoveResult, Placement> {}

declare module './tenancy.js' {
  interface Tenancy {
    readonly transfer: UnlessResource<'transfer', Transfer>
  }
}

/** The import is dynamic, so that an app with no database does not load the Postgres driver. */
async function loadMover (app: FastifyInstance, keepSourceFor: number): Promise<DatabaseMover | undefined> {
  if (findDatabaseHandle(app.tenancy) === undefined) return undefined
  const { createDatabaseMover } = await import('../lib/database/transfer/mover.js')
  return await createDatabaseMover(app, { keepSourceFor })
}

async function fastifyTenantTransfer (app: FastifyInstance, options: TenantTransferOptions): Promise<void> {
  const kernel = getKernel(app)
  const { tenancy, log } = app
  if (kTransfer in tenancy) throw badOption('fastify-tenancy/transfer is already registered. Register it once')
  const settings = await parseTransferSettings(options)
  const mover = await loadMover(app, settings.keepSourceFor)

  // Each call checks this too, because a script may export a tenant without waiting for the app to be ready.
  function getMover (): DatabaseMover | undefined {
    if (mover !== undefined || findDatabaseHandle(tenancy) === undefined) return mover
    throw badOption('Register fastify-tenancy/transfer after the database plugin, or it cannot reach the tables')
  }

  const calls = new Calls(kernel, log)
  const transfer: Transfer = createTransfer({ kernel, settings, log }, calls, getMover)
  Object.defineProperty(tenancy, kTransfer, { value: transfer })
  kernel.resources.addReplaceableMember('transfer', transfer, tenancy)
  app.addHook('onReady', async () => { getMover() })
  app.addHook('preClose', async () => calls.close())
  app.addHook('onClose', async () => await calls.waitUntilStopped())
}

/** Exports, imports, restores, clones and moves tenants, as `app.tenancy.transfer`. */
const tenantTransfer: FastifyPluginAsync<TenantTransferOptions> = fp(
  fastifyTenantTransfer,
  pluginMeta('fastify-tenancy/transfer')
)

export default tenantTransfer
