import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import { isObject } from '../../util/checks.js'
import { quote } from '../../util/text.js'
import { badFile, codeOf, readText } from './text.js'

function parse (path: string, text: string): unknown {
  try {
    return JSON.parse(text.trim())
  } catch (error) {
    const cure = /^(?:<{7}|>{7})/m.test(text) ? 'Resolve its merge conflict, keeping the entries of both sides' : 'Repair it, or restore it from version control'
    throw badFile(path, `is not valid JSON. ${cure}`, error)
  }
}

async function readJournal (path: string): Promise<string[] | undefined> {
  const isAbsent = await stat(path).then(() => false, (error) => codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR')
  if (isAbsent) return undefined
  const journal = parse(path, await readText(path))
  const malformed = (): Error => badFile(path, 'must have a list of "entries", each with a "tag". Restore it from version control')
  if (!isObject(journal) || !Array.isArray(journal.entries)) throw malformed()
  return journal.entries.map((entry: unknown) => {
    if (!isObject(entry) || typeof entry.tag !== 'string') throw malformed()
    return entry.tag.normalize()
  })
}

function compare<T extends string | number | bigint> (a: T, b: T): number {
  return a < b ? -1 : Number(a > b)
}

function numberOf (name: string): bigint {
  return BigInt(/^\d*/.exec(name)?.[0] ?? '')
}

/** Timestamps play no part: a merged branch brings old ones. `files` maps each migration's name to its path. */
export async function inOrder (folder: string, files: ReadonlyMap<string, string>): Promise<Array<[name: string, path: string]>> {
  const journalPath = join(folder, 'meta', '_journal.json')
  const journal = await readJournal(journalPath)
  const positions = new Map([...new Set(journal)].map((name, position) => [name, position]))
  for (const name of positions.keys()) {
    if (!files.has(name)) throw badFile(journalPath, `lists ${quote(name)}, which has no .sql file. Restore the file, or remove the entry if it was never applied`)
  }
  const isNumbered = [...files.keys()].every((name) => /^\d/.test(name))
  for (const [name, path] of files) {
    if (!isNumbered && journal !== undefined && !positions.has(name)) {
      throw badFile(path, 'has no place in the order. List it in meta/_journal.json, or start the name of every migration with a number')
    }
  }
  return [...files].sort(([a], [b]) =>
    (isNumbered ? compare(numberOf(a), numberOf(b)) : 0) ||
    compare(positions.get(a) ?? Infinity, positions.get(b) ?? Infinity) ||
    compare(a, b))
}
