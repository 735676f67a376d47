// The command `repl`.
import type { Scope } from '../../core/scope/types.js'
import { EXIT, usageError } from '../failure.js'
import { requireTenant } from '../selection.js'
import type { Command, CommandContext, Outcome } from '../types.js'

/** The scope's members are getters on its prototypes. */
function listMembers (scope: Scope): string[] {
  const names: string[] = []
  for (let each: object = scope; each !== Object.prototype; each = Object.getPrototypeOf(each)) {
    names.push(...Object.getOwnPropertyNames(each))
  }
  return [...new Set(names)].filter((name) => name !== 'constructor').sort()
}

async function openRepl (context: CommandContext, scope: Scope, label: string): Promise<Outcome> {
  const { app, tenancy, signal, mask } = context
  // The import is dynamic, because node:repl loads node:domain, which changes how a process handles errors.
  const { runRepl } = await import('../repl/repl.js')
  const members = tenancy.current === null ? [] : listMembers(scope)
  const variables = {
    // A resource is opened only when it is first used.
    ...Object.fromEntries(members.map((name) => [name, (): unknown => Reflect.get(scope, name)])),
    app: () => app,
    tenancy: () => tenancy,
    central: () => tenancy.central,
    scope: () => scope
  }
  const isOk = await runRepl({ prompt: `${label}> `, variables, bind: tenancy.bind, mask, signal })
  return { code: isOk ? EXIT.ok : EXIT.failed, json: null, lines: [] }
}

export const repl: Command = {
  name: 'repl',
  args: [],
  summary: "Open Node's REPL inside a tenant's scope",
  options: ['tenant'],
  readsStdin: true,
  onInterrupt: 'the line under way will finish',
  async runWithoutApp ({ options }) {
    if (options.json === true) throw usageError('repl has no option --json. To get JSON, use run with a script')
    return undefined
  },
  async run (context) {
    const { tenancy, options } = context
    if (options.tenant === undefined) {
      return await tenancy.runWithoutTenant(async (scope) => await openRepl(context, scope, '(no tenant)'))
    }
    const { id, slug, status } = await requireTenant(tenancy.tenants, options.tenant)
    const label = status === 'active' ? slug : `${slug} (${status})`
    return await tenancy.run(id, async (scope) => await openRepl(context, scope, label))
  }
}
