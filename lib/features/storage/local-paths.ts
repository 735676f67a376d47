import { lstatSync, type Stats } from 'node:fs'
import { lstat } from 'node:fs/promises'
import { join } from 'node:path'
import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'

export function hasErrno (error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as NodeJS.ErrnoException | undefined)?.code ?? '')
}

/** A `catch` handler for calls whose file may be missing, or may have a file where its folder should be. */
export function nullIfMissing (error: unknown): null {
  if (hasErrno(error, 'ENOENT', 'ENOTDIR')) return null
  throw error
}

/** `base`, and then each path on the way from it down to `key`. */
export function listPathSteps (base: string, key: string): string[] {
  let path = base
  return [base, ...(key === '' ? [] : key.split('/').map((name) => (path = join(path, name))))]
}

// Every symbolic link is refused, wherever it points. A link that points inside the folder now can be changed later.
function refuseLink (stats: Stats | null, key: string): void {
  if (stats?.isSymbolicLink() === true) {
    throw new TenancyError('INVALID', `The file key ${quote(key)} is refused: it leads through a symbolic link`)
  }
}

/** The path of `key` under `base`. Throws if `base` or any part of the key is a symbolic link. */
export async function resolveWithin (base: string, key: string): Promise<string> {
  for (const step of listPathSteps(base, key)) {
    const stats = await lstat(step).catch(nullIfMissing)
    if (stats === null) break
    refuseLink(stats, key)
  }
  return join(base, key)
}

export function resolveWithinSync (base: string, key: string): string {
  try {
    for (const step of listPathSteps(base, key)) refuseLink(lstatSync(step), key)
  } catch (error) {
    nullIfMissing(error)
  }
  return join(base, key)
}
