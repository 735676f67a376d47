import * as schema from '../database/schema.js'
import { withPostgres } from '../postgres.js'
import { measureCache } from './cache.js'
import { measureConnections } from './connections.js'

export async function run (): Promise<void> {
  await withPostgres(schema, measureConnections)
  await measureCache()
}
