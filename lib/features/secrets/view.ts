import type { PendingWork } from '../../core/scope/pending-work.js'
import { getState } from '../../core/scope/state.js'
import type { TenantHandle } from '../../core/scope/tenant-handles.js'
import type { ResourceOwner } from '../../core/scope/types.js'
import { TenancyError } from '../../shared/errors.js'
import { checkName, checkTotals, checkValue } from './checks.js'
import type { SecretCipher } from './cipher.js'
import type { SecretRecords } from './records.js'
import type { Secrets } from './types.js'

export interface SecretsParts {
  readonly records: SecretRecords
  readonly cipher: SecretCipher
  readonly work: PendingWork
  /** Gets each value that is read or set. Only the command line gives one. */
  readonly onValue: ((value: string) => void) | undefined
}

export function createSecrets ({ records, cipher, work, onValue }: SecretsParts, owner: ResourceOwner): Secrets {
  function requireHandle (): TenantHandle {
    const scope = owner.scope()
    if (scope !== null) return getState(scope).requireTenant()
    throw new TenancyError(
      'NO_TENANT',
      "Only tenants have secrets. Keep the central site's in your configuration, such as environment variables"
    )
  }

  async function read (handle: TenantHandle, name: string, isRetry: boolean): Promise<string | undefined> {
    const ciphertext = (await records.read(handle)).get(name)
    if (ciphertext === undefined) return undefined
    const value = cipher.decrypt(handle, name, ciphertext)
    if (value !== undefined) return value
    if (isRetry) throw cipher.unreadable(name, ciphertext)
    // A rotation is not announced, so the store may have a ciphertext that this process can decrypt.
    records.forget(handle)
    return await read(handle, name, true)
  }

  return {
    async get (name) {
      const handle = requireHandle()
      checkName(name)
      const value = await read(handle, name, false)
      if (value !== undefined) onValue?.(value)
      return value
    },

    async set (name, value) {
      const handle = requireHandle()
      checkName(name)
      checkValue(value)
      onValue?.(value)
      const ciphertext = cipher.encrypt(handle, name, value)
      await work.track(async () => await records.write(handle, (present) => {
        const stored = present.get(name)
        if (stored !== undefined && cipher.decrypt(handle, name, stored) === value) return present
        const next = new Map(present).set(name, ciphertext)
        checkTotals(next)
        return next
      }))
    },

    async delete (name) {
      const handle = requireHandle()
      checkName(name)
      return await work.track(async () => await records.write(handle, (present) => {
        const next = new Map(present)
        return next.delete(name) ? next : present
      }))
    },

    async names () {
      return [...(await records.read(requireHandle())).keys()].sort()
    }
  }
}
