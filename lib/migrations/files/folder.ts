import { createHash } from 'node:crypto'
import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { isSolo } from '../../sql/statements.js'
import { tokenize } from '../../sql/tokens.js'
import { quote } from '../../util/text.js'
import { badFile, codeOf, lineAt, readText } from './text.js'
import { inOrder } from './journal.js'
import { statementsOf } from '../rewrite/commands.js'
import type { Migration, Script } from '../script.js'

const SQL_FILE = /^(.+?)(\.down)?\.sql$/is
const NO_TRANSACTION = /^(?:--+|\/\*)\s*tenancy\s*:\s*no[\s_-]*transaction\s*(?:\*\/)?$/i
const LOOKS_LIKE_SPACE = /[\s\u200b]/

/** Editors trim the ends of lines on saving. Outside strings and quoted names, that is no edit. */
function checksumOf (script: Script): string {
  const text = script.text.trimEnd()
  const hash = createHash('sha256')
  let hashed = 0
  for (const token of tokenize(text)) {
    if (token.kind !== 'space' && token.kind !== 'comment') continue
    const trimmed = token.text.split('\n').map((line, at, lines) => token.kind === 'comment' || at < lines.length - 1 ? line.trimEnd() : line).join('\n')
    if (trimmed === token.text) continue
    hash.update(text.slice(hashed, token.start) + trimmed)
    hashed = token.start + token.text.length
  }
  return hash.update(text.slice(hashed)).digest('hex')
}

async function readScript (path: string): Promise<Script> {
  const text = await readText(path)
  let isTransactional = true
  for (const token of tokenize(text)) {
    if (!token.isClosed) {
      const what = token.kind === 'comment' ? 'comment' : token.kind === 'quoted' ? 'quoted name' : 'string'
      throw badFile(path, `has a ${what} that starts at line ${lineAt(text, token.start)} and never ends. Close it, or look for a stray quote before it`)
    }
    if (token.kind === 'word' && LOOKS_LIKE_SPACE.test(token.text)) {
      throw badFile(path, `has a no-break or other special space at line ${lineAt(text, token.start)}, which Postgres reads as a letter. Type a plain space there`)
    }
    if (token.kind === 'comment' && NO_TRANSACTION.test(token.text)) isTransactional = false
  }
  const script = { text, isTransactional }
  for (const statement of isTransactional ? statementsOf(script) : []) {
    if (!isSolo(statement)) continue
    throw badFile(path, `has ${quote(statement.sql)} at line ${lineAt(text, statement.tokens[0]?.start ?? 0)}, which cannot run in a transaction. ` +
      'Give it a migration of its own, with the line "-- tenancy:no-transaction"')
  }
  return script
}

async function listFiles (folder: string): Promise<Record<'ups' | 'downs', Map<string, string>>> {
  const entries = await readdir(folder).catch((error: unknown) => {
    throw badFile(folder, `cannot be read as a folder of migrations (${codeOf(error)}). Check the path, or create it with drizzle-kit generate`, error)
  })
  const ups = new Map<string, string>()
  const downs = new Map<string, string>()
  for (const entry of entries.filter((entry) => !entry.startsWith('.')).sort()) {
    const path = join(folder, entry)
    // Some file systems hand back accents decomposed, and the name is stored in the ledger.
    const [, name, down] = SQL_FILE.exec(entry.normalize()) ?? []
    if (name === undefined) {
      const nested = join(path, 'migration.sql')
      if (await stat(nested).then(() => true, () => false)) {
        throw badFile(nested, `is in the layout of drizzle-kit 1.x. Generate migrations with drizzle-kit 0.31, or move it to ${path}.sql`)
      }
      continue
    }
    const files = down === undefined ? ups : downs
    if (files.has(name)) throw badFile(path, `names the same migration as ${files.get(name)}. Rename or remove one of them`)
    files.set(name, path)
  }
  for (const [name, path] of downs) {
    if (!ups.has(name)) throw badFile(path, `has no ${name}.sql to undo. Rename it after its migration, or remove it`)
  }
  return { ups, downs }
}

/** The migrations of a drizzle-kit 0.31 folder, in the order in which they apply. */
export async function readMigrations (folder: string): Promise<Migration[]> {
  const { ups, downs } = await listFiles(folder)
  const migrations: Migration[] = []
  for (const [name, path] of await inOrder(folder, ups)) {
    const up = await readScript(path)
    const downPath = downs.get(name)
    const down = downPath === undefined ? undefined : await readScript(downPath)
    migrations.push({ name, checksum: checksumOf(up), up, down })
  }
  return migrations
}
