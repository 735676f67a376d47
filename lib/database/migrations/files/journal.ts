// Reads drizzle-kit's meta/_journal.json, which lists a folder's migrations in order.
import { stat } from 'node:fs/promises'
import { isObject } from '../../../shared/checks.js'
import { quote } from '../../../shared/text.js'
import { badFile, getErrorCode, readText } from './text.js'

const POSTGRES_DIALECTS: readonly unknown[] = [undefined, 'pg', 'postgresql']

function parseJson (path: string, text: string): unknown {
  try {
    return JSON.parse(text.trim())
  } catch (error) {
    const advice = /^(?:<{7}|>{7})/m.test(text)
      ? 'Resolve its merge conflict, keeping the entries of both sides'
      : 'Repair it, or restore it from version control'
    throw badFile(path, `is not valid JSON. ${advice}`, error)
  }
}

export interface JournalEntry {
  readonly name: string
  /** A timestamp. Drizzle's own ledger identifies a migration by it, and not by name. */
  readonly when: unknown
}

/** The journal's entries, or `undefined` if there is no such file. */
export async function readJournal (path: string): Promise<JournalEntry[] | undefined> {
  const isAbsent = await stat(path).then(
    () => false,
    (error) => ['ENOENT', 'ENOTDIR'].includes(getErrorCode(error) ?? '')
  )
  if (isAbsent) return undefined
  const journal = parseJson(path, await readText(path))
  const createShapeError = (): Error =>
    badFile(path, 'must have a list of "entries", each with a "tag". Restore it from version control')
  if (!isObject(journal) || !Array.isArray(journal.entries)) throw createShapeError()
  if (!POSTGRES_DIALECTS.includes(journal.dialect)) {
    const problem = `is for the dialect ${quote(journal.dialect)}. Use a folder that was generated for postgresql`
    throw badFile(path, problem)
  }
  return journal.entries.map((entry: unknown) => {
    if (!isObject(entry) || typeof entry.tag !== 'string') throw createShapeError()
    return { name: entry.tag.normalize(), when: entry.when }
  })
}
