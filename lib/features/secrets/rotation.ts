import type { Kernel } from '../../core/kernel.js'
import { readBookkeeping } from '../../core/registry/record.js'
import type { FoundTenant } from '../../core/registry/store.js'
import type { SecretCipher } from './cipher.js'
import { readKeyId } from './keyring.js'
import type { Rotation } from './operator-types.js'
import { readCiphertexts, withCiphertexts, type Ciphertexts } from './stored.js'

const NO_SECRETS: Rotation = { reencrypted: 0, keyIds: [], unreadable: [] }

/** Decrypts every secret, even one that has the first key already, so that a damaged one is reported. */
function reencrypt (cipher: SecretCipher, found: FoundTenant): { rotation: Rotation, ciphertexts: Ciphertexts } {
  const owner = { tenant: { id: String(found.id) }, incarnation: readBookkeeping(found).incarnation }
  const ciphertexts = new Map(readCiphertexts(found))
  const keyIds: string[] = []
  const unreadable: Array<Rotation['unreadable'][number]> = []
  let reencrypted = 0
  for (const [name, ciphertext] of ciphertexts) {
    const keyId = readKeyId(ciphertext)
    const value = cipher.decrypt(owner, name, ciphertext)
    if (keyId === null || value === undefined) {
      unreadable.push({ name, keyId, reason: cipher.explain(ciphertext) })
      continue
    }
    keyIds.push(keyId)
    if (keyId === cipher.keyring.ids[0]) continue
    ciphertexts.set(name, cipher.encrypt(owner, name, value))
    reencrypted++
  }
  return { rotation: { reencrypted, keyIds, unreadable }, ciphertexts }
}

/**
 * Encrypts a tenant's secrets with the first key, in one atomic update of its record. No value changes, so other
 * processes are not notified and keep their resources.
 */
export async function rotate (
  { store }: Kernel,
  cipher: SecretCipher,
  tenantId: string,
  isDryRun: boolean
): Promise<Rotation> {
  const found = await store.find({ by: 'id', value: tenantId })
  if (found === null) return NO_SECRETS
  let { rotation } = reencrypt(cipher, found)
  if (isDryRun || rotation.reencrypted === 0) return rotation
  const record = await store.update(tenantId, (current) => {
    const result = reencrypt(cipher, current)
    rotation = result.rotation
    return rotation.reencrypted === 0 ? current : withCiphertexts(current, result.ciphertexts)
  })
  // The tenant may have been purged meanwhile.
  if (record === null) return NO_SECRETS
  return { ...rotation, keyIds: reencrypt(cipher, record).rotation.keyIds }
}
