import { compile } from '../../../lib/database/migrations/rewrite/compile.js'
import { buildInventory } from '../../../lib/database/migrations/rewrite/inventory.js'

export const script = (text, isTransactional = true) => ({ path: '0001_a.sql', text, isTransactional })
export const bad = (message) => ({ code: /^FST_TENANCY_BAD_MIGRATION$/, message })

/** `earlier` is what else the folder holds, and `central` what the central folder does. `plans` is a shared table. */
export function compiled (
  text,
  { mode = 'schema', earlier = '', central = '', isTransactional = true, isPerTenant = false } = {}
) {
  const own = script(text, isTransactional)
  return compile({ name: '0001_a', isPerTenant }, own, {
    mode,
    sharedTables: new Set(['plans']),
    keptNames: new Map([['citext', 'public'], ['cube', 'public']]),
    publicNames: new Set(['by_hand']),
    sharedSchemas: ['public'],
    rowSchema: 'public',
    own: buildInventory([script(earlier), own]),
    common: buildInventory([script(central)])
  } as any)
}

export const stepsOf = (text, options = {}, schema = 's') => compiled(text, options).renderSteps(schema)
export const render = (text, mode = 'schema', schema = 's', options = {}) =>
  stepsOf(text, { ...options, mode }, schema).map(({ sql }) => sql)

/**
 * In each case `@` stands where the schema must be added, and `#` and `^` for a `public` that must become it, quoted
 * and not.
 */
export function rewrites (t, cases: string[], options = {}) {
  for (const text of cases) {
    const source = text.replaceAll('@', '').replace(/[#^]/g, 'public')
    const expected = text.replaceAll('@', '"s".').replaceAll('#', '"s"').replaceAll('^', 's')
    for (const mode of ['schema', 'row']) t.equal(render(source, mode, 's', options).join('; '), expected, source)
    for (const mode of ['database', 'central']) t.equal(render(source, mode, 's', options).join('; '), source)
  }
}
