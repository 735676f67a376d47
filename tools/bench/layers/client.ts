import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { POOL, type Select } from '../database/fleet.js'

/** What each file in clients/ exports. */
export interface Client {
  plain (pool: object): Select
  recipe (pool: object): Select
  scoped (url: string, options: { migrations: string }): Promise<Select>
}

export async function loadClient (projectFolder: string): Promise<Client> {
  return await import(pathToFileURL(join(projectFolder, 'client.js')).href)
}

export function createPlainPool (connectionString: string): object {
  const { Pool } = createRequire(import.meta.url)('pg')
  return new Pool({ connectionString, max: POOL })
}
