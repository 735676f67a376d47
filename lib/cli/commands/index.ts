import type { Command } from '../types.js'
import { check } from './check.js'
import { create, provision } from './create.js'
import { doctor } from './doctor.js'
import { addDomain, listDomains, recheckDomains, removeDomain, requestDomain, verifyDomain } from './domains.js'
import { list, show } from './inspect.js'
import { baseline, migrate, rollback, status, upgrade } from './migrations.js'
import { dropSource, move } from './move.js'
import { clearCache, run, seed } from './per-tenant.js'
import { purge } from './purge.js'
import { repl } from './repl.js'
import { replicate } from './replicate.js'
import { rotateSecrets } from './rotate-secrets.js'
import { routes } from './routes.js'
import { down, remove, restore, suspend, up } from './statuses.js'
import { tenantTable } from './tenant-table.js'
import { clone, exportTenant, importTenant } from './transfer.js'
import { recount, usage } from './usage.js'

/** Every command, in the order that the help lists them. */
export const COMMANDS: readonly Command[] = [
  list, show, create, provision, suspend, down, up, remove, restore, purge, addDomain, removeDomain,
  requestDomain, verifyDomain, listDomains, recheckDomains,
  exportTenant, importTenant, clone, move, dropSource, usage, recount, rotateSecrets,
  migrate, rollback, baseline, status, check, upgrade, replicate, seed, run, repl, clearCache, routes, doctor,
  tenantTable
]
