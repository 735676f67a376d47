import { EventEmitter } from 'node:events'
import type { FastifyBaseLogger } from 'fastify'
import type { Kernel } from '../../core/kernel.js'
import type { CreateTenantInput } from '../../core/registry/registry-types.js'
import type { DatabaseTransfer, TransferContext } from '../../core/transfer-types.js'
import { isObject } from '../../shared/checks.js'
import { TenancyError, toError } from '../../shared/errors.js'
import { release } from '../../shared/streams.js'
import type { Tenant, TenantId } from '../../shared/tenant.js'
import { isWritable } from './archive/destination.js'
import type { Calls } from './calls.js'
import { exportTenant } from './export.js'
import { cloneTenant, importTenant } from './import.js'
import type { TransferParts } from './parts.js'
import { restoreTenant } from './restore.js'
import { checkSecretsOption } from './secrets.js'
import type { TransferSettings } from './settings.js'
import { findTransferable, withLease, type TransferredTenant } from './tenants.js'
import type { ArchiveDestination, ArchiveSource, CopyOptions, TransferMethods } from './types.js'

/** The database plugin's side of a transfer. */
interface Mover<MoveResult, Placement> extends DatabaseTransfer {
  move (
    tenant: Tenant,
    target: unknown,
    settings: { dryRun: boolean, leaveSharedRows: boolean },
    context: TransferContext
  ): Promise<MoveResult>
  dropSource (tenant: Tenant, isDryRun: boolean, context: TransferContext): Promise<Placement[]>
}

/** A stream that fails before it is used would otherwise end the process. Using it then reports the error. */
function deferErrors (stream: unknown): void {
  if (stream instanceof EventEmitter) stream.on('error', () => {})
}

async function consume<T> (source: ArchiveSource, call: () => Promise<T>): Promise<T> {
  deferErrors(source)
  try {
    return await call()
  } finally {
    release(source)
  }
}

/** `getMover` returns `undefined` if the app has no database plugin. */
export function createTransfer<MoveTarget, MoveResult, Placement> (
  shared: { kernel: Kernel, settings: TransferSettings, log: FastifyBaseLogger },
  calls: Calls,
  getMover: () => Mover<MoveResult, Placement> | undefined
): TransferMethods<MoveTarget, MoveResult, Placement> {
  type Methods = TransferMethods<MoveTarget, MoveResult, Placement>
  const isDryRun = (options: unknown): boolean => isObject(options) && options.dryRun === true

  function toParts (context: TransferContext, { secrets }: CopyOptions): TransferParts {
    const parts = { ...shared, database: getMover(), context, secrets }
    checkSecretsOption(parts)
    return parts
  }

  function requireMover (): Mover<MoveResult, Placement> {
    const mover = getMover()
    if (mover !== undefined) return mover
    throw new TenancyError(
      'UNSUPPORTED',
      'Only tables are moved, and this app has no database plugin. ' +
        'Register fastify-tenancy/database or fastify-tenancy/postgres'
    )
  }

  async function exportTo (id: TenantId, destination: ArchiveDestination, options: CopyOptions = {}) {
    const stream = isWritable(destination) && !isDryRun(options) ? destination : undefined
    deferErrors(stream)
    try {
      return await calls.run('export', options, ['secrets'], async (context) =>
        await exportTenant(toParts(context, options), id, destination, isDryRun(options)))
    } catch (error) {
      // Ending the stream would tell its reader that the archive is complete.
      stream?.destroy(toError(error, 'The export'))
      throw error
    }
  }

  async function importFrom (source: ArchiveSource, input: CreateTenantInput = {}, options: CopyOptions = {}) {
    return await consume(source, async () => await calls.run('import', options, ['secrets'], async (context) =>
      await importTenant(toParts(context, options), source, input, isDryRun(options))))
  }

  async function clone (id: TenantId, input: CreateTenantInput = {}, options: CopyOptions = {}) {
    return await calls.run('clone', options, ['secrets'], async (context) =>
      await cloneTenant(toParts(context, options), id, input, isDryRun(options)))
  }

  return {
    // The casts add the overloads, which say that `dryRun` decides the type of the result.
    export: exportTo as Methods['export'],
    import: importFrom as Methods['import'],
    clone: clone as Methods['clone'],

    async restore (id, source, options = {}) {
      return await consume(source, async () =>
        await calls.run('restore', options, ['allowOtherTenant', 'secrets'], async (context) =>
          await restoreTenant(toParts(context, options), id, source, options)))
    },

    async move (id, target, options = {}) {
      return await calls.run('move', options, ['leaveSharedRows'], async (context) => {
        const mover = requireMover()
        const found = await findTransferable(shared.kernel, id)
        const settings = { dryRun: isDryRun(options), leaveSharedRows: options.leaveSharedRows === true }
        const move = async ({ tenant }: TransferredTenant): Promise<MoveResult> =>
          await mover.move(tenant, target, settings, context)
        return await (settings.dryRun ? move(found) : withLease(shared.kernel, found, context.signal, move))
      })
    },

    async dropSource (id, options = {}) {
      return await calls.run('dropSource', options, [], async (context) => {
        const mover = requireMover()
        const { tenant } = await findTransferable(shared.kernel, id)
        const placements = await mover.dropSource(tenant, isDryRun(options), context)
        if (placements.length === 0) return { status: 'unchanged', placements }
        return { status: isDryRun(options) ? 'planned' : 'dropped', placements }
      })
    }
  }
}
