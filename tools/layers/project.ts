// Makes a user's project in a temporary folder: the built package, Fastify, and only the packages that are asked for.
import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { cp, mkdir, mkdtemp, readFile, rm, stat, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'

const HERE = import.meta.dirname
const ROOT = resolve(HERE, '../..')
const INSTALL_LOCK = join(HERE, '.installing')
const STALE_LOCK_MS = 600_000
// The test runner's loaders must not reach the project, and no tool may look for updates or report its use.
const { NODE_OPTIONS, ...ENV }: NodeJS.ProcessEnv = { ...process.env, CHECKPOINT_DISABLE: '1', DO_NOT_TRACK: '1' }

export interface Project {
  readonly folder: string
  /** `files` maps paths in the project to their content. */
  write (files: Readonly<Record<string, string>>): Promise<void>
  /** Runs Node in the project, and resolves to its output. */
  node (args: readonly string[], env?: NodeJS.ProcessEnv): Promise<string>
  /** Imports one of the project's files into this process. Its own imports find the project's packages. */
  load<Module> (path: string): Promise<Module>
  remove (): Promise<void>
}

/** npm writes this file last, so an install that was interrupted or is out of date is made again. */
async function isInstalled (): Promise<boolean> {
  const installed = await stat(join(HERE, 'node_modules/.package-lock.json')).catch(() => undefined)
  return installed !== undefined && installed.mtimeMs >= (await stat(join(HERE, 'package-lock.json'))).mtimeMs
}

/** Several test files may get here at once. */
async function installOnce (): Promise<void> {
  while (!await isInstalled()) {
    if (await mkdir(INSTALL_LOCK).then(() => true, () => false)) {
      await promisify(execFile)('npm', ['ci', '--ignore-scripts', '--no-audit', '--no-fund'], { cwd: HERE, env: ENV })
        .finally(async () => await rm(INSTALL_LOCK, { recursive: true }))
    } else {
      const lock = await stat(INSTALL_LOCK).catch(() => undefined)
      if (lock !== undefined && Date.now() - lock.mtimeMs > STALE_LOCK_MS) await rm(INSTALL_LOCK, { recursive: true })
      await sleep(500)
    }
  }
}

async function readDependencies (folder: string): Promise<string[]> {
  return Object.keys(JSON.parse(await readFile(join(folder, 'package.json'), 'utf8')).dependencies)
}

async function link (name: string, from: string, into: string): Promise<void> {
  const path = join(into, 'node_modules', name)
  await mkdir(dirname(path), { recursive: true })
  await symlink(join(from, 'node_modules', name), path, 'junction')
}

/**
 * A package comes from this folder's package.json if it is listed there, and otherwise from the checkout's. To get the
 * checkout's version of one that is in both, such as Drizzle 0.45, name it as `root:drizzle-orm`.
 */
export async function createProject (packages: readonly string[]): Promise<Project> {
  if (!existsSync(join(ROOT, 'dist'))) throw new Error('Run npm run build first')
  const listedHere = await readDependencies(HERE)
  if (packages.some((name) => listedHere.includes(name))) await installOnce()
  const folder = await mkdtemp(join(tmpdir(), 'layer-project-'))
  await writeFile(join(folder, 'package.json'), '{ "type": "module" }')
  // The package is a copy and not a link, so that it finds the project's peers instead of the checkout's.
  const copy = join(folder, 'node_modules/fastify-tenancy')
  for (const name of ['dist', 'package.json']) await cp(join(ROOT, name), join(copy, name), { recursive: true })
  for (const name of await readDependencies(ROOT)) await link(name, ROOT, copy)
  for (const name of new Set(['fastify', ...packages])) {
    await link(name.replace(/^root:/, ''), listedHere.includes(name) ? HERE : ROOT, folder)
  }
  return {
    folder,
    async write (files) {
      for (const [path, content] of Object.entries(files)) {
        await mkdir(dirname(join(folder, path)), { recursive: true })
        await writeFile(join(folder, path), content)
      }
    },
    node: async (args, env) =>
      (await promisify(execFile)(process.execPath, args, { cwd: folder, env: { ...ENV, ...env } })).stdout,
    load: async (path) => await import(pathToFileURL(join(folder, path)).href),
    remove: async () => await rm(folder, { recursive: true, force: true })
  }
}
