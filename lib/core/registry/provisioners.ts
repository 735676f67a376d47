import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { copyJson } from '../../shared/json.js'
import { quote } from '../../shared/text.js'
import type { Provisioner } from '../scope/types.js'

export const TENANT_FIELDS: readonly string[] = ['id', 'slug', 'domains', 'type', 'parentId', 'sharing', 'data']
const STEPS = ['provision', 'undo', 'purge'] as const

/** The provisioners, in the order that they were added. */
export class Provisioners {
  readonly #byName = new Map<string, Provisioner>()

  add (name: string, provisioner: Provisioner): void {
    if (typeof name !== 'string' || !/^[A-Za-z][\w.:-]{0,63}$/.test(name)) {
      throw option.error('The name of a provisioner', 'a word of up to 64 characters, such as "billing"', name)
    }
    if (this.#byName.has(name)) {
      throw new TenancyError('BAD_OPTION', `There is already a provisioner named ${quote(name)}. Add each once`)
    }
    option.keys(`The provisioner ${name}`, provisioner, [...STEPS, 'options'])
    for (const part of [...STEPS, 'options'] as const) {
      option.optionalFunction(`${part} of the provisioner ${name}`, provisioner[part])
    }
    if (STEPS.every((step) => provisioner[step] === undefined)) {
      throw new TenancyError('BAD_OPTION', `The provisioner ${name} does nothing. Give it provision, undo or purge`)
    }
    if (provisioner.options !== undefined && TENANT_FIELDS.includes(name)) {
      throw new TenancyError(
        'BAD_OPTION',
        `A provisioner with options cannot be named ${quote(name)}, which is a field of the tenant`
      )
    }
    this.#byName.set(name, provisioner)
  }

  all (): Array<[string, Provisioner]> {
    return [...this.#byName]
  }

  /** The keys that `create()` accepts in addition to the tenant's own fields. */
  listInputKeys (): string[] {
    return this.all().filter(([, { options }]) => options !== undefined).map(([name]) => name)
  }

  parseOptions (given: object): Record<string, unknown> {
    return Object.fromEntries(Object.entries(given).flatMap(([name, value]) => {
      const options = value === undefined ? undefined : this.#byName.get(name)?.options?.(value)
      return options === undefined ? [] : [[name, copyJson(name, options)]]
    }))
  }
}
