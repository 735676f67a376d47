import { existsSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

export const dataDir: string = resolve(process.env.DATA_DIR || fileURLToPath(new URL('../.data', import.meta.url)))

/** While the launcher runs a Postgres of its own, it leaves the URL here for the command line. */
export const urlFile: string = join(dataDir, 'database-url')

export function findDatabaseUrl (): string {
  if (process.env.DATABASE_URL) return process.env.DATABASE_URL
  if (existsSync(urlFile)) return readFileSync(urlFile, 'utf8')
  throw new Error('There is no database. Set DATABASE_URL, or keep npm start running in another terminal')
}
