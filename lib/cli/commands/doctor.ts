import { EXIT } from '../failure.js'
import { formatCount } from '../format.js'
import { requirePlugin } from '../plugins.js'
import type { Command } from '../types.js'

/** The tenants are served correctly and as safely as by earlier releases, so these must not stop a deploy script. */
const ADVICE_KINDS: readonly string[] = ['hidden-index', 'not-upgraded']

/** Prints what `tenancy.doctor()` finds, and fails if any of it is more than advice. */
export const doctor: Command = {
  name: 'doctor',
  args: [],
  summary: 'Name what is unsafe, behind or half made, each with its cure',
  options: [],
  async run ({ tenancy }) {
    requirePlugin(tenancy, 'database')
    const problems = await tenancy.doctor()
    return {
      code: problems.every(({ kind }) => ADVICE_KINDS.includes(kind)) ? EXIT.ok : EXIT.failed,
      json: problems,
      lines: [
        ...problems.flatMap(({ kind, message, cure }) => [`${kind}: ${message}`, `  Cure: ${cure}`]),
        `${formatCount(problems.length, 'problem')} found`
      ]
    }
  }
}
