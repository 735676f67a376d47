// The commands `move` and `drop-source`.
import type { MoveResult } from '../../database/transfer/types.js'
import { EXIT, usageError } from '../failure.js'
import { formatPlacement } from '../placement.js'
import { requirePlugin } from '../plugins.js'
import { requireTenant } from '../selection.js'
import { formatTables, ON_INTERRUPT, requireTransfer, runTransfer } from '../transfer.js'
import type { Command } from '../types.js'

function formatMove (slug: string, result: MoveResult): string[] {
  const { status, from, to, tables, leftOut, pauseMs, sourceKeptUntil } = result
  if (status === 'unchanged') return [`${slug} is there already: ${formatPlacement(to)}`]
  const lines = [
    `${status === 'planned' ? 'Would move' : 'Moved'} ${slug}`,
    `  from ${formatPlacement(from)}`,
    `  to ${formatPlacement(to)}`,
    '',
    ...formatTables(tables),
    ...leftOut
  ]
  if (status === 'planned') return lines
  const until = sourceKeptUntil === null ? 'drop-source' : `${sourceKeptUntil}, or until drop-source`
  return [...lines, '', `Its statements waited for up to ${pauseMs} ms`, `The old data is kept until ${until}`]
}

export const move: Command = {
  name: 'move',
  args: ['TENANT'],
  summary: "Move a tenant's tables to another mode or server, while it is served",
  options: ['isolation', 'server', 'name', 'leave-shared-rows', 'dry-run'],
  writes: true,
  onInterrupt: ON_INTERRUPT,
  async run (context) {
    const { tenancy, args, options: { isolation, server, name, ...flags } } = context
    if ((isolation ?? server ?? name) === undefined) throw usageError('Say where to, with --isolation or --server')
    const transfer = requireTransfer(tenancy)
    requirePlugin(tenancy, 'database')
    const { id, slug } = await requireTenant(tenancy.tenants, args[0])
    const settings = { dryRun: flags['dry-run'], leaveSharedRows: flags['leave-shared-rows'] }
    const result = await runTransfer(context, async (options) =>
      await transfer.move(id, { isolation, server, name }, { ...options, ...settings }))
    return { code: EXIT.ok, json: result, lines: formatMove(slug, result) }
  }
}

export const dropSource: Command = {
  name: 'drop-source',
  args: ['TENANT'],
  summary: "Destroy the data that a tenant's moves have left behind",
  options: ['dry-run', 'yes'],
  writes: true,
  async run (context) {
    const { tenancy, args, options: given } = context
    const transfer = requireTransfer(tenancy)
    requirePlugin(tenancy, 'database')
    const { id, slug } = await requireTenant(tenancy.tenants, args[0])
    let result = await runTransfer(context, (options) => transfer.dropSource(id, { ...options, dryRun: true }))
    const listPlacements = (): string[] => result.placements.map((placement) => `  ${formatPlacement(placement)}`)
    if (result.status === 'planned' && given['dry-run'] !== true) {
      await context.confirm([`This destroys the old data of ${slug} (id ${id}) for good:`, ...listPlacements()])
      result = await runTransfer(context, (options) => transfer.dropSource(id, options))
    }
    const headline = {
      unchanged: `No move has left any data of ${slug}`,
      planned: `Would drop the old data of ${slug}:`,
      dropped: `Dropped the old data of ${slug}:`
    }[result.status]
    return { code: EXIT.ok, json: result, lines: [headline, ...listPlacements()] }
  }
}
