// The undocumented behaviour of EJS that we rely on: a template's `include` is an ordinary variable. So a local of that
// name hides it under `with`, and a template can assign to it otherwise.
import type { TemplateData } from './engine.js'
import { assertSupported } from './unsupported.js'

type Syntax = Partial<Record<'openDelimiter' | 'delimiter' | 'closeDelimiter' | 'localsName', string>>
type Options = Syntax & TemplateData

export interface Ejs extends Syntax {
  compile (text: string, options: object): (context: TemplateData) => string | Promise<string>
  render (text: string, context: TemplateData, options: object): string
  resolveInclude: unknown
}

/** Wraps JavaScript in a scriptlet tag, with the delimiters that the app has configured. */
function toScriptlet (ejs: Ejs, options: Options, code: string): string {
  const get = (key: keyof Syntax, usual: string): string => options[key] ?? ejs[key] ?? usual
  const delimiter = get('delimiter', '%')
  return `${get('openDelimiter', '<')}${delimiter} ${code} ${delimiter}${get('closeDelimiter', '>')}`
}

/** Returns the text to put before each template, so that it calls the local `include` and not the built-in one. */
export function buildIncludePreamble (ejs: Ejs, options: Options): string {
  const usesWith = !options.strict && (options._with === undefined || Boolean(options._with))
  if (usesWith) return ''
  return toScriptlet(ejs, options, `include = ${options.localsName ?? ejs.localsName ?? 'locals'}.include`)
}

/** Checks that a template calls our `include`, under the app's options that bear on it. */
export function checkEjsInternals (ejs: Ejs, options: Options): void {
  assertSupported({ name: 'ejs', major: 7 }, () => {
    const { openDelimiter, delimiter, closeDelimiter, localsName, strict, _with } = options
    const text = buildIncludePreamble(ejs, options) + toScriptlet(ejs, options, "include('probe')")
    let included: unknown
    const include = (reference: unknown): void => { included = reference }
    ejs.render(text, { include }, { openDelimiter, delimiter, closeDelimiter, localsName, strict, _with })
    return included === 'probe'
  })
}
