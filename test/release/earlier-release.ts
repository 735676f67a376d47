import { execFileSync, spawnSync } from 'node:child_process'
import { symlink } from 'node:fs/promises'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { tempFolder } from '../database/transfer/fixture.js'
import { ROOT } from '../runner/suites.js'

/** The last commit of a release that had neither moves nor fair queues. */
export const RELEASE = '16e28e4c61ebd86f3fd0c919dfdc41ff6d125e6b'
/** The last commit in which all schema tenants had one role. */
export const BEFORE_OWN_ROLES = 'a58f06f32687ac4b78fb4db781ef998ed886d191'
const hasRelease = spawnSync('git', ['cat-file', '-e', RELEASE], { cwd: ROOT }).status === 0

export const releaseSkip = !hasRelease && 'this checkout lacks the history of the earlier release'

/** Resolves to a function that imports one of that release's plugins. */
export async function extractRelease (t, commit = RELEASE) {
  const folder = await tempFolder(t)
  const archive = join(folder, 'release.tar')
  execFileSync('git', ['archive', '-o', archive, commit, 'lib', 'plugins', 'package.json'], { cwd: ROOT })
  execFileSync('tar', ['-xf', archive], { cwd: folder })
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction')
  return (name) => import(pathToFileURL(join(folder, 'plugins', `${name}.ts`)).href)
}
