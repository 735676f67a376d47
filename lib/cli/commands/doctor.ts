import { EXIT } from '../failure.js'
import { formatCount } from '../format.js'
import { requirePlugin } from '../plugins.js'
import type { Command } from '../types.js'

/** Prints what `tenancy.doctor()` finds, and fails if it finds anything. */
export const doctor: Command = {
  name: 'doctor',
  args: [],
  summary: 'Name what is unsafe, behind or half made, each with its cure',
  options: [],
  async run ({ tenancy }) {
    requirePlugin(tenancy, 'database')
    const problems = await tenancy.doctor()
    return {
      code: problems.length === 0 ? EXIT.ok : EXIT.failed,
      json: problems,
      lines: [
        ...problems.flatMap(({ kind, message, cure }) => [`${kind}: ${message}`, `  Cure: ${cure}`]),
        `${formatCount(problems.length, 'problem')} found`
      ]
    }
  }
}
