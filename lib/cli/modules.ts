import { pathToFileURL } from 'node:url'
import { CliError, codeOf } from './failure.js'
import { findTsx, isTypeScript } from './files.js'

const BEYOND_STRIPPING = ['ERR_MODULE_NOT_FOUND', 'MODULE_NOT_FOUND', 'ERR_UNSUPPORTED_TYPESCRIPT_SYNTAX']

/** A file's exports, whether it is ESM, CommonJS, or ESM that was compiled to CommonJS. */
export async function exportsOf (file: string, code: 'BAD_APP' | 'BAD_SCRIPT'): Promise<Record<string, unknown>> {
  try {
    const namespace = await import(pathToFileURL(file).href)
    return { ...Object(namespace.default), ...namespace, default: namespace.default?.default ?? namespace.default }
  } catch (cause) {
    const needsTsx = isTypeScript(file) && findTsx(file) === undefined && BEYOND_STRIPPING.includes(codeOf(cause) ?? '')
    throw new CliError(
      code,
      `Could not load ${file}${needsTsx ? " with Node's own type stripping. Run npm install --save-dev tsx" : ''}`,
      cause
    )
  }
}
