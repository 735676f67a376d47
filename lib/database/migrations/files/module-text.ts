// Tells from a module's text what it exports. Importing a script that is not a migration would run it.

const anyOf = (...patterns: RegExp[]): RegExp => new RegExp(patterns.map(({ source }) => source).join('|'))

const EXPORTS_UP_OR_DEFAULT = anyOf(
  /\bexport\s+(?:default\b|(?:async\s+)?(?:function|const|let|var)\s+up\b|\{[^}]*\b(?:up|default)\b)/,
  /\bexports\.(?:up|default)\b|\bmodule\.exports\b/
)
const EXPORTS_UP = anyOf(
  /\bexport\s+(?:(?:async\s+)?(?:function|const|let|var)\s+up\b|(?:(?:const|let|var)\s*)?\{[^}]*\bup\b)/,
  /\bexports\.up\b/
)
const EXPORTS_OBJECT = /\bexport\s+default\b|\b(?:export|exports|exports\.default)\s*=/
const HAS_KEY_UP = /(?:[{,]|^)\s*(?:async\s+)?up\s*[:(,}]/m
/** Compilers keep an export, where they would remove a comment. A minifier writes `!1` for `false`. */
const DECLINES_CLIENT = /\bmigrationClient\s*(?::\s*\w+\s*)?[=:]\s*(?:false\b|!1)/
const LINE_COMMENT = /^\s*(?:\/\/|\/?\*).*/gm

export const exportsUpOrDefault = (text: string): boolean => EXPORTS_UP_OR_DEFAULT.test(text)

/** Whether the module exports `up` by that name, as Kysely and Knex require. A default export may be a helper's. */
export function exportsUp (text: string): boolean {
  return EXPORTS_UP.test(text) || (EXPORTS_OBJECT.test(text) && HAS_KEY_UP.test(text))
}

/** Whether the module exports `migrationClient = false`. */
export const declinesClient = (text: string): boolean => DECLINES_CLIENT.test(text.replace(LINE_COMMENT, ''))

/** Modules are cached as text, since they are not parsed. */
export const keepText = (_path: string, text: string): string => text
