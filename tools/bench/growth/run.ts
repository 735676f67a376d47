import { withPostgres } from '../postgres.js'
import { streamLargeFile } from './large-file.js'
import { compareRegistries } from './registry.js'
import * as schema from './schema.js'
import { compareSchemas } from './schemas.js'

export async function run (): Promise<void> {
  await withPostgres(schema, async (serverUrl, migrations) => {
    await compareRegistries(serverUrl, migrations)
    await compareSchemas(serverUrl, migrations)
  })
  await streamLargeFile()
}
