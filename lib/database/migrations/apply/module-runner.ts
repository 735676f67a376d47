import type { Kernel } from '../../../core/kernel.js'
import { getState } from '../../../core/scope/state.js'
import { TenancyError } from '../../../shared/errors.js'
import { quote } from '../../../shared/text.js'
import type { Binding, Bindings } from '../../executor/bindings.js'
import { joinTransaction, type OpenTransaction } from '../../executor/transaction.js'
import type { ModuleHost } from './modules.js'

async function withBinding (
  binding: Binding,
  open: OpenTransaction | undefined,
  work: (binding: Binding) => Promise<unknown>
): Promise<void> {
  await (open === undefined ? work(binding) : joinTransaction(binding, open, work))
}

/**
 * Gives a migration that is a module a `db` whose statements run in the migration's transaction. `dbOf` makes one for
 * the owner.
 */
export function createModuleHost (kernel: Kernel, bindings: Bindings, dbOf: (binding: Binding) => unknown): ModuleHost {
  return async ({ site, target }, open, migrate) => {
    if (site === undefined) {
      return await withBinding(
        bindings.ofOwner(target.server, target.database),
        open,
        async (binding) => await migrate({ db: dbOf(binding) })
      )
    }
    const entry = await kernel.lookups.fresh(site.tenantId)
    if (entry === null) {
      throw new TenancyError('NOT_FOUND', `No tenant has the id ${quote(site.tenantId)}, whose rows are still there. ` +
        'Run create with that --id and --adopt. Then keep the tenant, or delete and purge it')
    }
    // With sharing off, so that a family's rows are migrated once, each by the tenant that owns it.
    await kernel.scopes.run(entry.handle, async (scope) => {
      getState(scope).isSharingDisabled = true
      await withBinding(await bindings.admit(scope, site), open, async (binding) => {
        bindings.override(scope, binding)
        await migrate(scope)
      })
    }, entry.tenant, 'job')
  }
}
