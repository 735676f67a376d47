// Loads a migration that is a JavaScript or TypeScript module.
import { stat } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'
import type { OpenTransaction } from '../../pool/server.js'
import { badFile, getErrorCode } from '../files/text.js'
import type { MigrationTask } from './task.js'

type Migrate = (argument: unknown) => unknown

export interface MigrationModule {
  readonly up: Migrate
  readonly down: Migrate | undefined
  readonly isTransactional: boolean
  readonly skipsNewTenants: boolean
}

/** Calls a module's function with the tenant's scope, or with `{ db }` for a central or a shared migration. */
export type ModuleRunner = (
  task: Pick<MigrationTask, 'placement' | 'ledger'>,
  open: OpenTransaction | undefined,
  migrate: Migrate
) => Promise<void>

/** The errors for TypeScript that Node cannot load by itself. They occur before any of the module's code has run. */
const NEEDS_TSX = [
  'ERR_UNKNOWN_FILE_EXTENSION',
  'ERR_UNSUPPORTED_TYPESCRIPT_SYNTAX',
  'ERR_MODULE_NOT_FOUND',
  'ERR_UNSUPPORTED_NODE_MODULES_TYPE_STRIPPING'
]
const TSX_API = 'tsx/esm/api'

const loaded = new Map<string, { readonly version: string, readonly module: Promise<MigrationModule> }>()

async function importFile (path: string, query: string): Promise<Record<string, unknown>> {
  const url = pathToFileURL(path).href + query
  try {
    return await import(url)
  } catch (error) {
    if (!path.endsWith('ts') || !(NEEDS_TSX.includes(getErrorCode(error) ?? '') || error instanceof SyntaxError)) {
      throw error
    }
    const tsx = await import(TSX_API).catch(() => {
      throw new Error('This version of Node cannot load it alone. Run npm install tsx, or compile the folder', {
        cause: error
      })
    })
    return await tsx.tsImport(pathToFileURL(path).href, import.meta.url)
  }
}

async function load (path: string, query: string): Promise<MigrationModule> {
  const namespace = await importFile(path, query).catch((cause: unknown) => {
    throw badFile(path, `could not be loaded: ${cause instanceof Error ? cause.message : String(cause)}`, cause)
  })
  // The exports of a CommonJS module, and of ESM that was compiled to CommonJS, are inside the default export.
  const outer: Record<string, unknown> = { ...Object(namespace.default), ...namespace }
  const inner = Object(namespace.default).default ?? namespace.default
  const {
    up = inner,
    down,
    transaction = true,
    newTenants = true
  } = { ...Object(inner), ...outer } as Record<string, unknown>
  if (typeof up !== 'function') throw badFile(path, 'exports no function to run. Export one as up, or as the default')
  if (down !== undefined && typeof down !== 'function') {
    throw badFile(path, 'exports a down that is not a function. Make it one, or remove it')
  }
  if (typeof transaction !== 'boolean' || typeof newTenants !== 'boolean') {
    throw badFile(
      path,
      'exports a transaction or a newTenants that is neither true nor false. Make it one of those, or remove it'
    )
  }
  return {
    up: up as Migrate,
    down: down as Migrate | undefined,
    isTransactional: transaction,
    skipsNewTenants: !newTenants
  }
}

/** Imports the file once, and again if it has changed, so that a corrected module runs without a restart. */
export async function loadModule (path: string): Promise<MigrationModule> {
  const stats = await stat(path).catch(() => undefined)
  const version = [stats?.size, stats?.mtimeMs].join('-')
  let entry = loaded.get(path)
  if (entry?.version !== version) {
    if (entry !== undefined) delete createRequire(path).cache[path]
    entry = { version, module: load(path, entry === undefined ? '' : `?${version}`) }
    loaded.set(path, entry)
  }
  return await entry.module
}
