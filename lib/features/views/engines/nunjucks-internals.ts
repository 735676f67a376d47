// The undocumented behaviour of Nunjucks that we rely on:
// - A template reaches its environment only through its `env` property, so an object that inherits from a compiled
//   template can render in another environment.
// - An environment keeps its globals in `globals`.
// - Templates load each other with `env.getTemplate(name, eagerCompile, parentName, ignoreMissing, callback)`.
// - Named arguments arrive as one object that has `__keywords: true`.
import { isObject } from '../../../shared/checks.js'
import type { TemplateData } from './engine.js'
import { assertSupported } from './unsupported.js'

type Callback<T> = (error: unknown, value?: T) => void

export interface Template {
  render (context: TemplateData, done?: Callback<string>): unknown
}

interface Environment {
  globals: TemplateData
  getTemplate (...args: unknown[]): Template | undefined
}

export interface Nunjucks {
  Environment: new (loaders: object[], options: object) => Environment
  Template: new (text: string, env: Environment, name: string | undefined, isEager: boolean) => Template
}

/** What an `include`, `extends` or `import` tag asks for. */
export interface TemplateRequest {
  readonly reference: unknown
  /** The name of the template that has the tag. */
  readonly from: string | undefined
  readonly mayBeMissing: boolean
}

/** Turns a helper's named arguments into a plain object. Any other argument is returned as it is. */
export function stripKeywordsFlag (argument: unknown): unknown {
  if (!isObject(argument)) return argument
  const { __keywords: isNamed, ...named } = argument
  return isNamed === true ? named : argument
}

/**
 * Derives an environment from `base`, with extra globals and with `load` as its lookup. Returns a function that binds a
 * compiled template to that environment, without changing the template.
 */
export function deriveEnvironment (
  nunjucks: Nunjucks,
  base: Environment,
  globals: TemplateData,
  load: (request: TemplateRequest) => Template
): (template: Template) => Template {
  const env = Object.create(base) as Environment
  const bind = (template: Template): Template => Object.create(template, { env: { value: env } }) as Template

  env.globals = { ...globals, ...base.globals }
  env.getTemplate = (...args) => {
    const [reference, , parentName, ignoreMissing] = args
    const from = typeof parentName === 'string' ? parentName : undefined
    const done = args.find((argument) => typeof argument === 'function') as Callback<Template> | undefined
    let template: Template
    try {
      template = reference instanceof nunjucks.Template
        ? reference
        : bind(load({ reference, from, mayBeMissing: ignoreMissing === true }))
    } catch (error) {
      if (done === undefined) throw error
      done(error)
      return undefined
    }
    done?.(null, template)
    return template
  }
  return bind
}

/** Checks that a bound template gets its includes and its globals from the derived environment. */
export function checkNunjucksInternals (nunjucks: Nunjucks): void {
  assertSupported({ name: 'nunjucks', major: 3 }, () => {
    const base = new nunjucks.Environment([], {})
    let requested: TemplateRequest | undefined
    let named: unknown
    const probe = (argument: unknown): void => { named = stripKeywordsFlag(argument) }
    const bind = deriveEnvironment(nunjucks, base, { probe }, (request) => {
      requested = request
      return new nunjucks.Template('{{ probe(a=1) }}', base, 'part', true)
    })
    bind(new nunjucks.Template('{% include "part" ignore missing %}', base, 'page', true)).render({})
    return requested?.from === 'page' && requested.mayBeMissing && JSON.stringify(named) === '{"a":1}'
  })
}
