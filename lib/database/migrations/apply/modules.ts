// Loads a migration that is a JavaScript or TypeScript module.
import { stat } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'
import type { OpenTransaction } from '../../pool/server.js'
import { badFile, getErrorCode } from '../files/text.js'
import type { Script } from '../script.js'
import type { MigrationTask } from './task.js'

type Migrate = (argument: unknown) => unknown

export interface MigrationModule {
  readonly up: Migrate
  readonly down: Migrate | undefined
  readonly isTransactional: boolean
  readonly skipsNewTenants: boolean
  /** Kysely and Knex call `up` and `down` as methods of this. */
  readonly exported: object
}

interface LoadedModule extends MigrationModule {
  /** Whether it exports `config = { transaction: false }`, which is how a migration of Knex opts out. */
  readonly hasNonTransactionalConfig: boolean
  readonly declinesClient: boolean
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

const loaded = new Map<string, { readonly version: string, readonly module: Promise<LoadedModule> }>()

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

async function load (path: string, query: string): Promise<LoadedModule> {
  const namespace = await importFile(path, query).catch((cause: unknown) => {
    throw badFile(path, `could not be loaded: ${cause instanceof Error ? cause.message : String(cause)}`, cause)
  })
  // The exports of a CommonJS module, and of ESM that was compiled to CommonJS, are inside the default export.
  const outer: Record<string, unknown> = { ...Object(namespace.default), ...namespace }
  const inner = Object(namespace.default).default ?? namespace.default
  const exported = { ...Object(inner), ...outer } as Record<string, unknown>
  const { up = inner, down, transaction = true, newTenants = true, config, migrationClient } = exported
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
    skipsNewTenants: !newTenants,
    hasNonTransactionalConfig: Object(config).transaction === false,
    declinesClient: migrationClient === false,
    exported
  }
}

/** Imports the file once, and again if it has changed, so that a corrected module runs without a restart. */
async function loadCached (path: string): Promise<LoadedModule> {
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

export async function loadModule ({ path, schemaModuleCode }: Script): Promise<MigrationModule> {
  const module = await loadCached(path)
  if (schemaModuleCode === undefined) return module
  // The kind of a module has to be known without loading it, and so is read from its text.
  if (module.declinesClient) {
    throw badFile(path, 'works out its export migrationClient. Write it as: export const migrationClient = false')
  }
  if (module.skipsNewTenants) {
    throw badFile(path, 'exports newTenants, which is for data modules. Remove it, or export migrationClient = false')
  }
  return { ...module, isTransactional: module.isTransactional && !module.hasNonTransactionalConfig }
}
