import { isTransferable } from '../../core/registry/provisioners.js'
import type { Manifest } from './archive/manifest.js'
import type { TransferParts } from './parts.js'
import type { ArchiveSummary } from './types.js'

/** What the provisioners of this package's other plugins hold. */
const BUILT_IN: ReadonlyMap<string, string> = new Map([
  ['cache', 'The cache is left out.'],
  ['redis', 'Redis keys are left out.'],
  ['queue', 'Jobs and schedules are left out.']
])

/** What an export from this app lacks. The database plugin adds what it leaves out of the tables. */
export function listLeftOut ({ kernel, database }: TransferParts): string[] {
  const provisioners = kernel.provisioners.all()
    .filter(([name, provisioner]) => !isTransferable(provisioner) && (name !== 'database' || database === undefined))
    .map(([name]) => BUILT_IN.get(name) ?? `The provisioner ${name} has no export, so its data is left out.`)
  return ["The central site's data is left out, and so is that of the tenant's parent and children.", ...provisioners]
}

export function summarize (manifest: Manifest, alsoLeftOut: readonly string[] = []): ArchiveSummary {
  const { tenant: { id, slug }, exportedAt, database, provisioners, leftOut } = manifest
  const tables = database?.tables ?? []
  return {
    source: { id, slug },
    exportedAt,
    tables: tables.map(({ schema, name, rows }) => ({ name: schema === null ? name : `${schema}.${name}`, rows })),
    provisioners: provisioners.map(({ name, entries }) => ({ name, entries })),
    leftOut: [...leftOut, ...database?.leftOut ?? [], ...alsoLeftOut]
  }
}
