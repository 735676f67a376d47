import type { Step } from '../load/mix.js'
import type { Tenant } from '../load/tenant.js'
import { fileOf, ownerOf, projectOf } from '../protocol.js'
import type { Tally } from './tally.js'

/** Returns whether the step was a stale read. */
export function checkStep (
  tally: Tally,
  tenant: Tenant,
  { operation, expected }: Step,
  seen: readonly string[]
): boolean {
  const table = operation.kind === 'read' ? operation.table : undefined
  const subject = table ?? operation.kind
  tally.checked.add('values in answers', seen.length)
  for (const value of seen) {
    const owner = ownerOf(value)
    if (owner === tenant.id) continue
    if (table === 'customers' && tenant.family.some(({ id }) => id === owner)) tally.checked.add('values of relatives')
    else tally.find('leak', subject, `tenant ${tenant.id} saw ${value}`)
  }
  if (
    operation.kind === 'read' &&
    table === 'tasks' &&
    seen.length > 0 &&
    operation.project !== projectOf(operation.key)
  ) {
    tally.find('leak', 'project', `project ${operation.project} of tenant ${tenant.id} saw ${seen.join()}`)
  }
  if (new Set(seen).size < seen.length) tally.find('double', subject, `tenant ${tenant.id} saw ${seen.join()}`)
  const missing = expected.filter((value) => !seen.includes(value))
  if (tally.mayBeStale && operation.kind === 'read') return missing.length > 0
  for (const value of missing) tally.find('loss', subject, `tenant ${tenant.id} did not find ${value}`)
  return false
}

export function checkFile (tally: Tally, tenant: Tenant, key: number, content: string | undefined): void {
  if (content === fileOf(tenant.id, key)) return
  const foreign = content?.split('\n').find((line) => line.includes('/') && ownerOf(line) !== tenant.id)
  if (foreign !== undefined) {
    tally.find('leak', 'file', `file ${key} of tenant ${tenant.id} holds ${foreign}`)
  } else {
    tally.find(
      'loss',
      'file',
      `file ${key} of tenant ${tenant.id} is ${content === undefined ? 'missing' : 'not whole'}`
    )
  }
}
