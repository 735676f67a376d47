// A tenant's secrets as one file of an archive, which is a stored format: `{ v: 1, ciphertext }`. The ciphertext holds
// the JSON `[[NAME, VALUE], …]`.
import type { ArchivedTenant, SecretsTransfer } from '../../core/transfer-types.js'
import { isObject } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import { checkTotals } from './checks.js'
import type { Binding, Keyring } from './keyring.js'
import { parseCiphertexts } from './stored.js'
import type { SecretsParts } from './view.js'

const VERSION = 1
const SKIP = 'pass secrets: false, or --no-secrets on the command line'

type Values = ReadonlyArray<readonly [name: string, value: string]>

/**
 * An import binds whatever it can decrypt to another tenant. So the binding differs from that of a record, whose
 * ciphertexts could otherwise be put into an archive. It names the tenant that a restore checks the archive against,
 * and no namespace, so that another app with the key can import the archive.
 */
const bind = ({ id, createdAt }: ArchivedTenant): Binding => ['archive', VERSION, id, createdAt]

function parseJson (text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

function decryptFile (keyring: Keyring, content: string, original: ArchivedTenant): Values {
  const file = parseJson(content)
  const { v, ciphertext } = isObject(file) ? file : { v: undefined, ciphertext: undefined }
  if (typeof v === 'number' && v !== VERSION) {
    throw new TenancyError(
      'BAD_ARCHIVE',
      `The archive is refused: its secrets have format ${v}, and this release reads format ${VERSION}. ` +
        `Upgrade fastify-tenancy, or ${SKIP}`
    )
  }
  const text = typeof ciphertext === 'string' ? ciphertext : ''
  const json = keyring.decrypt(text, bind(original))
  // Only an export can have encrypted this, so its names and values have been checked.
  if (json !== undefined) return JSON.parse(json) as Values
  const missing = keyring.findMissingKey(text)
  if (missing !== undefined) {
    throw new TenancyError(
      'TRANSFER_REFUSED',
      `The archive's secrets need the key with the id ${missing}. Add it to the secrets plugin's keys, or ${SKIP}`
    )
  }
  throw new TenancyError(
    'BAD_ARCHIVE',
    `The archive is refused: its secrets are damaged, or are another tenant's. Use an intact copy, or ${SKIP}`
  )
}

export function createSecretsTransfer ({ records, cipher }: SecretsParts): SecretsTransfer {
  return {
    export (tenant, bookkeeping) {
      const owner = { tenant, incarnation: bookkeeping.incarnation }
      const values: Values = [...parseCiphertexts(bookkeeping)].map(([name, ciphertext]) => {
        const value = cipher.decrypt(owner, name, ciphertext)
        if (value !== undefined) return [name, value]
        const { message } = cipher.unreadable(name, ciphertext)
        throw new TenancyError('TRANSFER_REFUSED', message)
      })
      if (values.length === 0) return undefined
      return JSON.stringify({ v: VERSION, ciphertext: cipher.keyring.encrypt(JSON.stringify(values), bind(tenant)) })
    },

    prepareImport (content, original) {
      const values = decryptFile(cipher.keyring, content, original)
      return async (handle, mode) => {
        const imported = values.map(([name, value]) => [name, cipher.encrypt(handle, name, value)] as const)
        await records.write(handle, (present) => {
          const next = new Map([...mode === 'merge' ? present : [], ...imported])
          checkTotals(next)
          return next
        })
      }
    }
  }
}
