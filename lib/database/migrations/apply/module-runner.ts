// Calls a migration that is a module. Its `db` sends every statement through the migration's own transaction.
import type { Kernel } from '../../../core/kernel.js'
import { getState } from '../../../core/scope/state.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Binding, Bindings } from '../../executor/bindings.js'
import { joinTransaction, runInTransaction } from '../../executor/transaction.js'
import type { OpenTransaction } from '../../pool/server.js'
import type { ModuleRunner } from './modules.js'

async function withBinding (
  binding: Binding,
  open: OpenTransaction | undefined,
  work: (binding: Binding) => Promise<unknown>
): Promise<void> {
  const transaction = open && joinTransaction(binding, open)
  if (transaction === undefined) await work(binding)
  else await runInTransaction(transaction, async () => await work({ ...binding, transaction }))
}

/** `createArgument` builds what a central or a shared migration is called with, since those have no tenant's scope. */
export function createModuleRunner (
  kernel: Kernel,
  bindings: Bindings,
  createArgument: (binding: Binding) => object
): ModuleRunner {
  return async ({ placement, ledger }, open, migrate) => {
    if (placement === undefined) {
      const asOwnerRole = bindings.getForOwnerRole(ledger.server, ledger.database)
      return await withBinding(asOwnerRole, open, async (binding) => await migrate(createArgument(binding)))
    }
    const entry = await kernel.lookups.fresh(placement.tenantId)
    if (entry === null) {
      throw new TenancyError(
        'NOT_FOUND',
        `No tenant has the id ${quote(placement.tenantId)}, whose rows are still there. ` +
          'Run create with that --id and --adopt. Then keep the tenant, or delete and purge it'
      )
    }
    await kernel.scopes.run(entry.handle, async (scope) => {
      // Each of a family's rows must be migrated once, by the tenant that it belongs to.
      getState(scope).isSharingDisabled = true
      await withBinding(await bindings.bindToPlacement(scope, placement), open, async (binding) => {
        bindings.override(scope, binding)
        await migrate(scope)
      })
    }, entry.tenant, 'job')
  }
}
