import { EXIT } from '../failure.js'
import { requirePlugin } from '../plugins.js'
import type { Command } from '../types.js'

/** Tries the migrations on temporary tenants, with `tenancy.migrations.check()`. */
export const check: Command = {
  name: 'check',
  args: [],
  summary: 'Try the migrations on two throwaway tenants per mode, and compare them',
  options: ['isolation'],
  async run ({ tenancy, options: { isolation } }) {
    requirePlugin(tenancy, 'database')
    const result = await tenancy.migrations.check({ isolation: isolation && [isolation] })
    return {
      code: result.ok ? EXIT.ok : EXIT.failed,
      json: result,
      lines: [
        ...result.modes.flatMap(({ isolation, status, isRequired, problems }) => [
          `${isolation}: ${status.replace('-', ' ')}${isRequired ? '' : ' (the app does not use this mode)'}`,
          ...problems.map((problem) => `  - ${problem}`)
        ]),
        ...result.warnings.map((warning) => `warning: ${warning}`)
      ]
    }
  }
}
