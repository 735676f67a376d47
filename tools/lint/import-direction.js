// An ESLint rule that holds imports to the direction that docs/internals/architecture.md describes.
import { dirname, relative, resolve, sep } from 'node:path'

const ROOT = resolve(import.meta.dirname, '../..')

/** Each row may import the rows above it. Folders in one row may not import each other. */
const LAYERS = [
  ['lib/shared/'],
  ['lib/core/'],
  ['lib/stores/', 'lib/database/', 'lib/features/'],
  ['lib/cli/', 'lib/testing/'],
  ['plugins/'],
  ['tools/'],
  ['example-app/'],
  ['test/']
]

/** The same inside one layer. Here a type may be imported against the order, since it makes no cycle at run time. */
const FOLDER_ORDERS = [
  [['lib/core/monitoring/', 'lib/core/scope/'], ['lib/core/registry/'], ['lib/core/http/'], ['lib/core/plugin-api/']],
  ['sql', 'pool', 'security', 'replication', 'migrations', 'doctor'].map((folder) => [`lib/database/${folder}/`]),
  [
    'sql', 'pool', 'security', 'placement', 'isolation', 'executor', 'migrations', 'spares', 'transfer', 'doctor',
    'tenant-tables', 'adapters'
  ].map((folder) => [`lib/database/${folder}/`]),
  ['files', 'rewrite', 'ledger', 'apply', 'rollout', 'check'].map((folder) => [`lib/database/migrations/${folder}/`])
]

/** These plugins are written as anyone else's would be: of the core, they import only the public plugin API. */
const PUBLIC_API_ONLY = /^(?:lib\/features|plugins)\/(?:cache|queue|redis|storage)[/.]/
const PLUGIN_API = 'lib/core/plugin-api/index.js'

/** Of the library, only this adapter may load Drizzle. */
const DRIZZLE_ADAPTER = 'lib/database/adapters/drizzle/'

function locate (rows, path) {
  const rank = rows.findIndex((row) => row.some((folder) => path.startsWith(folder)))
  return rank === -1 ? undefined : { rank, folder: rows[rank].find((folder) => path.startsWith(folder)) }
}

function checkOrder (rows, from, to) {
  const [source, target] = [locate(rows, from), locate(rows, to)]
  if (source === undefined || target === undefined) return undefined
  if (source.folder === target.folder || target.rank < source.rank) return undefined
  return `${source.folder} may not import ${target.folder}`
}

/** Says what is wrong with an import, if anything. Both paths start at the repository's root. */
export function findViolation (from, to, isType) {
  const [feature, other] = [from, to].map((path) => /^lib\/features\/([^/]+)/.exec(path)?.[1])
  if (!isType && to.startsWith(DRIZZLE_ADAPTER) && from.startsWith('lib/') && !from.startsWith(DRIZZLE_ADAPTER)) {
    return `Only a plugin may load ${DRIZZLE_ADAPTER}`
  }
  if (feature !== undefined && other !== undefined && feature !== other) return 'One feature may not import another'
  if (PUBLIC_API_ONLY.test(from) && to.startsWith('lib/core/') && to !== PLUGIN_API) {
    return `Of the core, this plugin may import only ${PLUGIN_API}`
  }
  const orders = isType ? [LAYERS] : [LAYERS, ...FOLDER_ORDERS]
  return orders.map((rows) => checkOrder(rows, from, to)).find((violation) => violation !== undefined)
}

function findPackageViolation (from, name, isType) {
  const isRefused = !isType && /^drizzle-orm(?:\/|$)/.test(name) && from.startsWith('lib/')
  return isRefused && !from.startsWith(DRIZZLE_ADAPTER) ? `Only ${DRIZZLE_ADAPTER} may load drizzle-orm` : undefined
}

const fromRoot = (path) => relative(ROOT, path).replaceAll(sep, '/')

export const importDirection = {
  meta: { type: 'problem', schema: [] },
  create (context) {
    function check (specifier, isType) {
      const path = specifier?.value
      if (typeof path !== 'string') return
      const from = fromRoot(context.filename)
      const message = path.startsWith('.')
        ? findViolation(from, fromRoot(resolve(dirname(context.filename), path)), isType)
        : findPackageViolation(from, path, isType)
      if (message !== undefined) context.report({ node: specifier, message })
    }
    return {
      'ImportDeclaration, ImportExpression': (node) => check(node.source, node.importKind === 'type'),
      'ExportNamedDeclaration, ExportAllDeclaration': (node) => check(node.source, node.exportKind === 'type'),
      TSModuleDeclaration: (node) => check(node.id, true)
    }
  }
}
