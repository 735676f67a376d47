import { isObject, option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import type { Declarations } from './declarations.js'

/** One entry of the argument of `useContext()`, parsed. */
export interface Rule {
  readonly name: string
  readonly isRequired: boolean
  /** For `requireIf` and `acceptIf`: the rule applies only if the context with this name is set. */
  readonly condition: string | undefined
}

export function parseRules (rules: unknown): Rule[] {
  if (!isObject(rules) || Object.keys(rules).length === 0) {
    throw option.error('The argument of useContext()', "an object such as { project: 'require' }", rules)
  }
  return Object.entries(rules).map(([name, rule]) => {
    if (rule === 'require' || rule === 'accept') return { name, isRequired: rule === 'require', condition: undefined }
    const [[kind, condition] = [], other] = isObject(rule) ? Object.entries(rule) : []
    if ((kind === 'requireIf' || kind === 'acceptIf') && typeof condition === 'string' && other === undefined) {
      return { name, isRequired: kind === 'requireIf', condition }
    }
    throw option.error(
      `The rule for ${name} in useContext()`,
      "'require', 'accept', { requireIf: name } or { acceptIf: name }",
      rule
    )
  })
}

/** Checks that the rules name only declared contexts, and that each condition resolves before its rule's context. */
export function checkRules (rules: readonly Rule[], declarations: Declarations, subject: string): void {
  for (const { name, condition } of rules) {
    const index = declarations.requireIndex(name, subject)
    if (condition === undefined || declarations.requireIndex(condition, subject) < index) continue
    throw new TenancyError(
      'BAD_OPTION',
      `${subject} makes ${name} depend on ${condition}, which does not resolve before it. Declare ${condition} first`
    )
  }
}
