import type { Rotation } from '../../features/secrets/operator-types.js'
import { STATUSES } from '../../shared/tenant.js'
import { quote } from '../../shared/text.js'
import { forEachTenant, type TenantResult } from '../batch.js'
import { CliError, EXIT, formatFailure } from '../failure.js'
import { formatCount, formatTable, formatTotals } from '../format.js'
import { findSecretsOperator } from '../secrets/values.js'
import { listTenants, requireTenants } from '../selection.js'
import type { Command } from '../types.js'

type Result = TenantResult & Partial<Pick<Rotation, 'reencrypted' | 'unreadable'>>

interface KeyUse {
  readonly id: string
  /** The position in the option `keys`, or `null` for a key that is missing there. */
  readonly index: number | null
  readonly secrets: number
}

function countKeyUses (configured: readonly string[], rotations: Iterable<Rotation>): KeyUse[] {
  const counts = new Map(configured.map((id) => [id, 0]))
  for (const { keyIds, unreadable } of rotations) {
    for (const id of [...keyIds, ...unreadable.flatMap(({ keyId }) => keyId ?? [])]) {
      counts.set(id, (counts.get(id) ?? 0) + 1)
    }
  }
  return [...counts].map(([id, secrets], index) => ({ id, index: index < configured.length ? index : null, secrets }))
}

/** A tenant with nothing to do gets no row. */
function toRows ({ slug, status, error, reencrypted = 0, unreadable = [] }: Result, isDryRun: boolean): string[][] {
  const verb = isDryRun ? 'would re-encrypt' : 're-encrypted'
  return [
    ...error === undefined ? [] : [formatFailure(error)],
    ...reencrypted === 0 ? [] : [`${verb} ${formatCount(reencrypted, 'secret')}`],
    ...unreadable.map(({ name, reason }) => `cannot decrypt ${quote(name)}. ${reason}`)
  ].map((detail) => [slug, status, detail])
}

function describeKey ({ index, secrets }: KeyUse, isComplete: boolean): string {
  if (index === null) return 'missing from keys'
  if (index === 0) return 'encrypts new secrets'
  if (secrets > 0) return 'still needed'
  return isComplete ? 'no tenant needs it' : 'the tenants that were not read may need it'
}

export const rotateSecrets: Command = {
  name: 'rotate-secrets',
  args: [],
  summary: "Encrypt tenants' secrets again with the first key, and say which keys are still needed",
  options: ['tenants', 'status', 'concurrency', 'dry-run'],
  writes: true,
  async run (context) {
    const { tenancy, options } = context
    const operator = findSecretsOperator(tenancy)
    if (operator === undefined) {
      throw new CliError('PLUGIN_MISSING', 'This needs the secrets plugin. Register fastify-tenancy/secrets in the app')
    }
    const isDryRun = options['dry-run'] === true
    const chosen = options.tenants === undefined
      ? await listTenants(tenancy.tenants, options.status ?? STATUSES)
      : await requireTenants(tenancy.tenants, options.tenants)
    const rotations = new Map<string, Rotation>()
    const results = await forEachTenant(context, chosen, async (id) => {
      rotations.set(id, await operator.rotate(id, isDryRun))
    })

    const tenants = results.map((result): Result => {
      const rotation = rotations.get(result.tenantId)
      if (rotation === undefined) return result
      const { reencrypted, unreadable } = rotation
      return { ...result, status: unreadable.length === 0 ? 'done' : 'failed', reencrypted, unreadable }
    })
    const complete = (options.tenants ?? options.status) === undefined && rotations.size === chosen.length
    const keys = countKeyUses(operator.keyIds, rotations.values())
    const keyRows = keys.map((key) =>
      [key.index === null ? '-' : `keys[${key.index}]`, key.id, String(key.secrets), describeKey(key, complete)])
    return {
      code: tenants.every(({ status }) => status === 'done') ? EXIT.ok : EXIT.failed,
      json: { complete, keys, tenants },
      lines: [
        ...formatTable(tenants.flatMap((result) => toRows(result, isDryRun))),
        isDryRun ? `${formatTotals(tenants)}, as a dry run` : formatTotals(tenants),
        '',
        ...formatTable([['KEY', 'ID', 'SECRETS', ''], ...keyRows])
      ]
    }
  }
}
