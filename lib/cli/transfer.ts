// What the commands of the transfer plugin share: finding the plugin, showing progress, and stopping at Ctrl-C.
import type { Tenancy } from '../core/tenancy.js'
import type { TransferProgress } from '../core/transfer-types.js'
import type { MoveResult, MoveTarget } from '../database/transfer/types.js'
import type { Placement } from '../database/types.js'
import { kTransfer, type TransferMethods, type TransferOptions } from '../features/transfer/types.js'
import { CliError } from './failure.js'
import { formatCount, formatTable } from './format.js'
import type { CommandContext } from './types.js'

type Transfer = TransferMethods<MoveTarget, MoveResult, Placement>

const REPORT_MS = 100
const UNITS = ['kB', 'MB', 'GB', 'TB']

export const ON_INTERRUPT = 'unfinished work is being undone'

export function requireTransfer (tenancy: Tenancy): Transfer {
  const transfer = (tenancy as { [kTransfer]?: Transfer })[kTransfer]
  if (transfer !== undefined) return transfer
  throw new CliError('PLUGIN_MISSING', 'This needs the transfer plugin. Register fastify-tenancy/transfer in the app')
}

export function formatBytes (bytes: number): string {
  const power = Math.min(Math.floor(Math.log10(bytes) / 3), UNITS.length)
  return power < 1 ? formatCount(bytes, 'byte') : `${(bytes / 1000 ** power).toFixed(1)} ${UNITS[power - 1]}`
}

export function formatTables (tables: ReadonlyArray<{ readonly name: string, readonly rows: number }>): string[] {
  if (tables.length === 0) return []
  return formatTable([['TABLE', 'ROWS'], ...tables.map(({ name, rows }) => [name, String(rows)])])
}

function createReporter ({ activity }: CommandContext): (progress: TransferProgress) => void {
  let last = { text: '', at: 0 }
  return ({ step, item, rows, bytes }) => {
    const text = [step.replace('-', ' '), item ?? []].flat().join(' ')
    if (text === last.text && performance.now() - last.at < REPORT_MS) return
    last = { text, at: performance.now() }
    activity(text, rows === undefined ? bytes === undefined ? '' : formatBytes(bytes) : formatCount(rows, 'row'))
  }
}

/** Makes one call of the plugin, with the command's progress display and its signal. */
export async function runTransfer<T> (
  context: CommandContext,
  call: (options: Pick<TransferOptions, 'signal' | 'onProgress'>) => Promise<T>
): Promise<T> {
  const { signal } = context
  try {
    return await call({ signal, onProgress: createReporter(context) })
  } catch (error) {
    if (!signal.aborted || error !== signal.reason) throw error
    throw new CliError('INTERRUPTED', 'Interrupted. Run the command again to start over')
  }
}
