// Puts a tenant's secrets into an archive, and finds them there. They are listed as a provisioner's entry, so a release
// that knows no secrets refuses the archive rather than dropping them.
import { text } from 'node:stream/consumers'
import { readBookkeeping, withBookkeeping } from '../../core/registry/record.js'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import type { SecretsImport, SecretsTransfer } from '../../core/transfer-types.js'
import { TenancyError } from '../../shared/errors.js'
import { EntriesChecksum, type FileSink } from './archive/checksums.js'
import { damaged } from './archive/errors.js'
import type { FileStore } from './archive/file-store.js'
import type { Manifest } from './archive/manifest.js'
import { toProvisionerPath } from './archive/paths.js'
import type { TransferParts } from './parts.js'
import type { TransferredTenant } from './tenants.js'
import { SECRETS_PROVISIONER } from './types.js'

const FILE = 'secrets.json'
/** Several times what the limits on secrets allow. */
const MAX_FILE_BYTES = 1024 * 1024

const findPlugin = ({ kernel }: TransferParts): SecretsTransfer | undefined => kernel.hooks.first('secretsTransfer')?.()

const findListed = ({ provisioners }: Manifest): Manifest['provisioners'][number] | undefined =>
  provisioners.find(({ name, entries }) => name === SECRETS_PROVISIONER && entries > 0)

export function checkSecretsOption (parts: TransferParts): void {
  if (parts.secrets !== true || findPlugin(parts) !== undefined) return
  throw new TenancyError(
    'TRANSFER_REFUSED',
    'Secrets were asked for, and this app has no secrets plugin. Register fastify-tenancy/secrets'
  )
}

/** Resolves to what the manifest must add. Without a sink it only checks that the secrets can be decrypted. */
export async function exportSecrets (
  parts: TransferParts,
  { tenant, bookkeeping }: TransferredTenant,
  sink: FileSink | undefined
): Promise<Pick<Manifest, 'provisioners' | 'leftOut'>> {
  if (parts.secrets !== true) {
    const leftOut = bookkeeping.secrets === undefined ? [] : ["The tenant's secrets are left out."]
    return { provisioners: [], leftOut }
  }
  const content = findPlugin(parts)?.export(tenant, bookkeeping)
  if (content === undefined) return { provisioners: [], leftOut: [] }
  const checksum = new EntriesChecksum()
  const path = toProvisionerPath(SECRETS_PROVISIONER, FILE)
  checksum.add(FILE, await sink?.add(path, [Buffer.from(content)]) ?? { size: 0, sha256: '' })
  return { provisioners: [{ name: SECRETS_PROVISIONER, ...checksum.digest() }], leftOut: [] }
}

/** Decrypts the archive's secrets, and changes nothing. Resolves to `undefined` if there are none to import. */
export async function prepareSecrets (
  parts: TransferParts,
  manifest: Manifest,
  files: FileStore
): Promise<SecretsImport | undefined> {
  const listed = findListed(manifest)
  if (listed === undefined || parts.secrets === false) return undefined
  const plugin = findPlugin(parts)
  if (plugin === undefined) {
    throw new TenancyError(
      'TRANSFER_REFUSED',
      'The archive has secrets, and this app has no secrets plugin. Register fastify-tenancy/secrets, or pass ' +
        'secrets: false, or --no-secrets on the command line'
    )
  }
  for await (const { path, size, content } of files.listEntries(SECRETS_PROVISIONER)) {
    const isExpected = path === FILE && size <= MAX_FILE_BYTES && listed.entries === 1
    if (isExpected) return plugin.prepareImport(await text(content), manifest.tenant)
  }
  throw damaged('its secrets are not as an export writes them')
}

/** Resolves to a function that puts the tenant's secrets back as they are now. It decrypts nothing. */
export async function backUpSecrets ({ kernel }: TransferParts, handle: TenantHandle): Promise<() => Promise<void>> {
  const { tenant, incarnation } = handle
  const { secrets } = readBookkeeping(await kernel.store.find({ by: 'id', value: tenant.id }) ?? tenant)
  return async () => {
    await kernel.writer.write(tenant.id, 'secretsChanged', incarnation, (record) =>
      readBookkeeping(record).incarnation === incarnation ? withBookkeeping(record, { secrets }) : record)
  }
}

/** What an import or a restore says about secrets that it does not load. */
export function listSkippedSecrets (parts: TransferParts, manifest: Manifest): string[] {
  if (findListed(manifest) !== undefined) return parts.secrets === false ? ["The archive's secrets are left out."] : []
  return parts.secrets === true ? ['There are no secrets to copy.'] : []
}
