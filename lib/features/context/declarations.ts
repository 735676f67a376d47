import { isObject, option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { contextSetting, parseContextName } from '../../shared/postgres/session-settings.js'
import { quote } from '../../shared/text.js'
import type { ContextDefinition } from './types.js'

export interface Declaration {
  readonly name: string
  readonly definition: ContextDefinition
  readonly dependsOn: readonly string[]
}

const MAX_CONTEXTS = 16

/** The validated option `contexts`: an app's context definitions, in the order that they resolve. */
export class Declarations {
  readonly all: readonly Declaration[]

  constructor (contexts: unknown) {
    if (!isObject(contexts) || Object.keys(contexts).length === 0) {
      throw option.error('contexts', 'an object such as { project: { key, resolve, id } }', contexts)
    }
    const names = option
      .array('contexts', Object.keys(contexts), MAX_CONTEXTS)
      .map((name) => parseContextName('A key of contexts', name))
    if (new Set(names.map(contextSetting)).size < names.length) {
      throw new TenancyError('BAD_OPTION', 'Two contexts have names that differ only in letter case. Rename one')
    }
    this.all = names.map((name, index) => parseDeclaration(name, contexts[name], names.slice(0, index)))
  }

  /** Returns a context's position in that order. If it is not declared, throws an error that blames `subject`. */
  requireIndex (name: unknown, subject: string): number {
    const index = this.all.findIndex((declared) => declared.name === name)
    if (index !== -1) return index
    throw new TenancyError(
      'BAD_OPTION',
      `${subject} names the context ${quote(name)}, which is not declared. Use one of: ` +
        `${this.all.map((each) => each.name).join(', ')}`
    )
  }
}

function parseDeclaration (name: string, given: unknown, earlier: readonly string[]): Declaration {
  option.keys(`The context ${name}`, given, ['key', 'resolve', 'check', 'id', 'serialize', 'deserialize', 'dependsOn'])
  const definition = given as ContextDefinition
  for (const part of ['key', 'resolve', 'id'] as const) {
    option.function(`${part} of the context ${name}`, definition[part])
  }
  for (const part of ['check', 'serialize', 'deserialize'] as const) {
    option.optionalFunction(`${part} of the context ${name}`, definition[part])
  }
  const dependsOn = option.array(`dependsOn of the context ${name}`, definition.dependsOn ?? earlier).map((other) => {
    if (typeof other === 'string' && earlier.includes(other)) return other
    throw option.error(`An item of dependsOn of the context ${name}`, 'a context that is declared before it', other)
  })
  return { name, definition, dependsOn }
}
