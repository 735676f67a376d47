import { randomUUID } from 'node:crypto'
import { getState } from '../core/scope/state.js'
import type { TenantHandle } from '../core/scope/tenant-handles.js'
import type { ProvisionAttempt, Provisioner, Scope } from '../core/scope/types.js'
import { TenancyError } from '../shared/errors.js'
import { quote } from '../shared/text.js'
import type { Cluster } from './cluster.js'
import type { Bindings } from './executor/bindings.js'
import { Folders } from './migrations/folders.js'
import type { ModuleHost } from './migrations/apply/modules.js'
import type { MigrationPublisher } from './migrations/publish.js'
import { Run } from './migrations/runner.js'
import { SignupMigrations } from './migrations/signup.js'
import { parseRequest, siteFor } from './placement/placement-request.js'
import { belongsTo, type PlacementRow } from './placement/placements.js'
import { SharedRows } from './placement/row-tables.js'
import { ADOPT, nameOfSite, OwnSite, siteIsTaken } from './isolation/dedicated.js'
import type { PlacementRequest } from './types.js'

/** What one attempt has done, for its undo. */
interface Made {
  row: PlacementRow
  /** The ready placement that an adoption took the place of. */
  readonly replaced: PlacementRow | undefined
  /** Whether the schema, the database or the rows are of this attempt's making. */
  ownsData: boolean
}

const DRAIN_MS = 2000

/**
 * Makes, adopts and destroys tenants' placements. The placement's row is written first, so that a crash leaves nothing
 * unaccounted for.
 */
export function databaseProvisioner (
  cluster: Cluster, bindings: Bindings, publisher: MigrationPublisher, modules: ModuleHost
): Provisioner<PlacementRequest> {
  const { placements, settings } = cluster
  const attempts = new WeakMap<ProvisionAttempt, Made>()

  async function claim (
    handle: TenantHandle,
    request: PlacementRequest,
    previous: PlacementRow | undefined
  ): Promise<Made> {
    const tenantId = handle.tenant.id
    const adopted = request.adopt === true
    const replaced = previous?.state === 'ready' ? previous : undefined
    if (replaced !== undefined && !adopted) {
      throw new TenancyError(
        'CONFLICT',
        `An earlier tenant with the id ${quote(tenantId)} left its data. ` +
          `Choose another id, or take it over with ${ADOPT}`
      )
    }
    const { isolation, server, database, schema } = replaced ?? await siteFor(cluster, tenantId, request)
    const row: PlacementRow = {
      isolation,
      server,
      database,
      schema,
      tenantId,
      incarnation: handle.incarnation ?? null,
      state: 'creating',
      adopted,
      attempt: randomUUID()
    }
    if (isolation !== 'row' && await new OwnSite(cluster, row).exists() !== adopted) {
      throw adopted
        ? new TenancyError('INVALID', `There is no ${isolation} ${quote(nameOfSite(row))} to adopt`)
        : siteIsTaken(row)
    }
    await placements.claim(row, previous)
    return { row, replaced, ownsData: false }
  }

  /** Takes over from an attempt that failed or crashed. What that had seeded was never served, and is thrown away. */
  async function resume (previous: PlacementRow, request: PlacementRequest, run: Run): Promise<Made> {
    const taken = { ...previous, adopted: previous.adopted || request.adopt === true, attempt: randomUUID() }
    await placements.claim(taken, previous)
    if (taken.state === 'seeding' && !taken.adopted) await destroy(taken, run)
    return { row: await placements.advance(taken, 'creating'), replaced: undefined, ownsData: false }
  }

  async function buildOwn (made: Made, run: Run): Promise<void> {
    const site = new OwnSite(cluster, made.row)
    if (made.row.adopted) {
      await site.assertRowsAreOf(made.row.tenantId)
      await site.addLedger()
    } else if (!await site.exists()) {
      await site.create()
      made.ownsData = true
    } else if (!await site.looksOurs()) {
      throw siteIsTaken(made.row)
    }
    await run.setUpDatabase(made.row)
  }

  /** Resolves to whether this tenant is the one to migrate the site. */
  async function buildRows ({ row }: Made, run: Run): Promise<boolean> {
    if (await placements.hasRowTenant(row)) return false
    await run.setUpDatabase(row)
    await new SharedRows(cluster, row, run.folders.tenant.migrations).prepare()
    return true
  }

  async function destroy (row: PlacementRow, run?: Run): Promise<void> {
    await cluster.server(row.server).budget.cutOff(row.tenantId, DRAIN_MS)
    if (row.isolation !== 'row') return await new OwnSite(cluster, row).drop()
    await new SharedRows(cluster, row, (run?.folders ?? (await Folders.read(settings))).tenant.migrations).delete(
      row.tenantId
    )
  }

  return {
    options: (value) => parseRequest(settings, value),

    async provision (scope: Scope, attempt) {
      const handle = getState(scope).requireTenant()
      const request = attempt.options ?? {}
      const previous = await placements.get(handle.tenant.id)
      const isOwn = previous !== undefined && previous.state !== 'purged' && belongsTo(previous, handle)
      if (isOwn && previous.state === 'ready') return
      const run = new Run(cluster, await Folders.read(settings), { modules })
      const migrations = new SignupMigrations(cluster, run, publisher, request)
      if (!isOwn) migrations.assertCanRun()
      const made = isOwn ? await resume(previous, request, run) : await claim(handle, request, previous)
      attempts.set(attempt, made)

      if (made.row.isolation !== 'row') await buildOwn(made, run)
      if (made.row.isolation !== 'row' || await buildRows(made, run)) await migrations.migrate(made.row)
      if (made.row.isolation === 'row' && !made.row.adopted) {
        // After the migrations, which may be what labels old rows with this id.
        if (await new SharedRows(cluster, made.row, run.folders.tenant.migrations).has(handle.tenant.id)) {
          throw new TenancyError(
            'CONFLICT',
            `There are rows with the id ${quote(handle.tenant.id)} already. Take them over with ${ADOPT}`
          )
        }
        made.ownsData = true
      }
      if (made.row.isolation === 'row' && migrations.hasPerTenant) {
        if (!made.row.adopted) made.row = await placements.advance(made.row, 'seeding')
        await migrations.join(made.row)
      }
      if (settings.seed !== undefined && !made.row.adopted) {
        made.row = await placements.advance(made.row, 'seeding')
        await bindings.admit(scope, made.row)
        await settings.seed(scope)
      }
      made.row = await placements.advance(made.row, 'ready')
      if (made.row.isolation === 'row' && migrations.hasPerTenant) await migrations.catchUp(made.row)
    },

    async undo (_scope, attempt) {
      const made = attempts.get(attempt)
      if (made === undefined) return
      // No longer ready, so that if the undo is cut short, provision() starts afresh.
      const current = await placements.get(made.row.tenantId)
      if (current?.attempt !== made.row.attempt) return
      const row = await placements.advance(current, made.ownsData ? 'seeding' : 'creating')
      if (made.ownsData) await destroy(row)
      if (made.replaced === undefined) await placements.remove(row)
      else await placements.claim(made.replaced, row)
    },

    async purge (scope) {
      const handle = getState(scope).requireTenant()
      const row = await placements.get(handle.tenant.id)
      if (row === undefined || !belongsTo(row, handle)) return
      // The name of a dropped schema or database may be another tenant's by now.
      if (row.state === 'purged') return row.isolation === 'row' ? await destroy(row) : undefined
      if (row.state === 'ready' || (row.state === 'seeding' && !row.adopted)) {
        await destroy(row)
        await placements.advance(row, 'purged')
        return
      }
      if (row.isolation !== 'row' && !row.adopted) await new OwnSite(cluster, row).dropIfOurs()
      await placements.remove(row)
    }
  }
}
