import { isObject, option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import type { Declarations } from './declarations.js'

export interface Rule {
  readonly name: string
  readonly isRequired: boolean
  /** The context without which the rule does not apply. */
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

export function checkRules (rules: readonly Rule[], declarations: Declarations, subject: string): void {
  for (const { name, condition } of rules) {
    const index = declarations.indexOf(name, subject)
    if (condition === undefined || declarations.indexOf(condition, subject) < index) continue
    throw new TenancyError(
      'BAD_OPTION',
      `${subject} makes ${name} depend on ${condition}, which does not resolve before it. Declare ${condition} first`
    )
  }
}
