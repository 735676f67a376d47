import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import type { Binding, Keyring } from './keyring.js'
import { VERSION } from './stored.js'

/** Whom a secret belongs to. A tenant's handle is one. */
export interface SecretOwner {
  readonly tenant: { readonly id: string }
  readonly incarnation: string | undefined
}

/** Encrypts the secrets in tenants' records. Each is bound to the namespace, its tenant and its name. */
export class SecretCipher {
  readonly keyring: Keyring
  readonly #namespace: string

  constructor (keyring: Keyring, namespace: string) {
    this.keyring = keyring
    this.#namespace = namespace
  }

  encrypt (owner: SecretOwner, name: string, value: string): string {
    return this.keyring.encrypt(value, this.#bind(owner, name))
  }

  /** Returns `undefined` if the ciphertext cannot be decrypted. */
  decrypt (owner: SecretOwner, name: string, ciphertext: string): string | undefined {
    return this.keyring.decrypt(ciphertext, this.#bind(owner, name))
  }

  /** Says why `decrypt` failed, and what cures that. */
  explain (ciphertext: string): string {
    const missing = this.keyring.findMissingKey(ciphertext)
    return missing === undefined
      ? 'It is damaged, or was copied from another tenant, name or namespace. Set it again'
      : `Its key has the id ${missing}, and is not among the secrets plugin's keys. Add that key, or set it again`
  }

  unreadable (name: string, ciphertext: string): TenancyError {
    const message = `The secret ${quote(name)} cannot be decrypted. ${this.explain(ciphertext)}`
    return new TenancyError('SECRET_UNREADABLE', message)
  }

  #bind ({ tenant, incarnation }: SecretOwner, name: string): Binding {
    return ['record', VERSION, this.#namespace, tenant.id, incarnation ?? null, name]
  }
}
