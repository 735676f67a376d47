import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { copyJson } from '../../shared/json.js'
import { quote } from '../../shared/text.js'
import type { Provisioner } from '../scope/types.js'

export const TENANT_FIELDS: readonly string[] = ['id', 'slug', 'domains', 'type', 'parentId', 'sharing', 'data']
const STEPS = ['provision', 'undo', 'purge'] as const
const TRANSFER_STEPS = ['export', 'import', 'checkExport', 'checkImport'] as const

export type TransferableProvisioner = Provisioner & Required<Pick<Provisioner, 'export' | 'import'>>

export function isTransferable (provisioner: Provisioner): provisioner is TransferableProvisioner {
  return typeof provisioner.export === 'function' && typeof provisioner.import === 'function'
}

/** Looks only at own keys, because a provisioner's class may have an unrelated member with one of these names. */
function checkTransferSteps (name: string, provisioner: Provisioner): void {
  const given = TRANSFER_STEPS.filter((step) => Object.hasOwn(provisioner, step) && provisioner[step] !== undefined)
  for (const step of given) option.function(`${step} of the provisioner ${name}`, provisioner[step])
  if (given.length > 0 && !isTransferable(provisioner)) {
    throw new TenancyError('BAD_OPTION', `The provisioner ${name} has ${given[0]}, so it needs both export and import`)
  }
}

/** The provisioners, in the order that they were added. */
export class Provisioners {
  #byName = new Map<string, Provisioner>()

  add (name: string, provisioner: Provisioner): void {
    if (typeof name !== 'string' || !/^[A-Za-z][\w.:-]{0,63}$/.test(name)) {
      throw option.error('The name of a provisioner', 'a word of up to 64 characters, such as "billing"', name)
    }
    if (this.#byName.has(name)) {
      throw new TenancyError('BAD_OPTION', `There is already a provisioner named ${quote(name)}. Add each once`)
    }
    option.keys(`The provisioner ${name}`, provisioner, [...STEPS, 'options', ...TRANSFER_STEPS])
    for (const part of [...STEPS, 'options'] as const) {
      option.optionalFunction(`${part} of the provisioner ${name}`, provisioner[part])
    }
    checkTransferSteps(name, provisioner)
    if (STEPS.every((step) => provisioner[step] === undefined) && !isTransferable(provisioner)) {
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

  /** Adds a provisioner ahead of the others, so that its `undo` and `purge` follow whatever the others have done. */
  addFirst (name: string, provisioner: Provisioner): void {
    this.add(name, provisioner)
    this.#byName = new Map([[name, provisioner], ...this.#byName])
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
