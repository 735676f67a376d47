import { pathToFileURL } from 'node:url'
import { CliError, getErrorCode } from './failure.js'
import { findTsx, isTypeScript } from './files.js'

/** The errors of Node's own type stripping that installing tsx may fix. */
const TYPE_STRIPPING_ERRORS = ['ERR_MODULE_NOT_FOUND', 'MODULE_NOT_FOUND', 'ERR_UNSUPPORTED_TYPESCRIPT_SYNTAX']

/** Imports a file and returns its exports, whether it is ESM, CommonJS, or ESM that was compiled to CommonJS. */
export async function importExports (file: string, code: 'BAD_APP' | 'BAD_SCRIPT'): Promise<Record<string, unknown>> {
  try {
    const namespace = await import(pathToFileURL(file).href)
    return { ...Object(namespace.default), ...namespace, default: namespace.default?.default ?? namespace.default }
  } catch (cause) {
    const isStrippingError = TYPE_STRIPPING_ERRORS.includes(getErrorCode(cause) ?? '')
    const needsTsx = isTypeScript(file) && findTsx(file) === undefined && isStrippingError
    throw new CliError(
      code,
      `Could not load ${file}${needsTsx ? " with Node's own type stripping. Run npm install --save-dev tsx" : ''}`,
      cause
    )
  }
}
