// Finds the app file, and works out how Node can load it.
import { existsSync, readFileSync, statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { isObject } from '../shared/checks.js'
import { CliError, usageError } from './failure.js'

export const isTypeScript = (file: string): boolean => /\.(?:[cm]?ts|tsx)$/.test(file)

export function requireFile (what: string, path: string): string {
  if (statSync(path, { throwIfNoEntry: false })?.isFile() !== true) {
    throw usageError(`There is no ${what} at ${resolve(path)}`)
  }
  return resolve(path)
}

export function findPackageJson (folder: string): { path: string, content: Record<string, unknown> } | undefined {
  const path = join(folder, 'package.json')
  if (!existsSync(path)) return dirname(folder) === folder ? undefined : findPackageJson(dirname(folder))
  try {
    return { path, content: { ...JSON.parse(readFileSync(path, 'utf8').replace(/^\ufeff/, '')) } }
  } catch (cause) {
    throw new CliError('USAGE', `Could not read ${path}`, cause)
  }
}

/** Resolves `--app`, or else `"fastify-tenancy": { "app" }` in the nearest package.json. */
export function resolveAppFile (given: string | undefined, alternative: string = ''): string {
  if (given !== undefined) return requireFile('app file', given)
  const manifest = findPackageJson(process.cwd())
  const config = manifest?.content['fastify-tenancy']
  if (manifest === undefined || !isObject(config) || typeof config.app !== 'string') {
    throw usageError(
      'Name the app file with --app ./app.ts, or put "fastify-tenancy": { "app": "./app.ts" } in package.json' +
        alternative
    )
  }
  return requireFile('app file', resolve(dirname(manifest.path), config.app))
}

export function findTsx (file: string): string | undefined {
  for (const from of [file, import.meta.url]) {
    try {
      return createRequire(from).resolve('tsx')
    } catch {}
  }
  return undefined
}

/**
 * Returns the flags that Node needs to load these files. tsx is preferred for TypeScript, because Node's own type
 * stripping ignores tsconfig.json.
 */
export function getLoaderFlags (files: readonly string[]): string[] {
  const file = files.find(isTypeScript)
  if (file === undefined) return []
  const tsx = findTsx(file)
  if (tsx !== undefined) return [`--import=${pathToFileURL(tsx).href}`]
  if (typeof Reflect.get(process.features, 'typescript') === 'string') return []
  throw new CliError(
    'BAD_APP',
    `${file} is TypeScript, which this version of Node cannot load. ` +
      'Run npm install --save-dev tsx, or name a compiled file'
  )
}
