export interface TenantSecretsOptions {
  /**
   * Keys of 32 random bytes each, as base64. The first one encrypts, and all of them decrypt. `undefined`, as from a
   * missing environment variable, fails the boot.
   */
  keys: ReadonlyArray<string | undefined>
}

/** One tenant's secrets. The methods can be destructured. */
export interface Secrets {
  /** Resolves to `undefined` if there is no such secret. Rejects with `SECRET_UNREADABLE` if no key decrypts it. */
  get (name: string): Promise<string | undefined>
  /** Stores the text exactly as it is given. If that changes the secret, the tenant's resources are opened anew. */
  set (name: string, value: string): Promise<void>
  /** Resolves to whether there was such a secret. */
  delete (name: string): Promise<boolean>
  /** Sorted. Names are not encrypted, so this needs no key. */
  names (): Promise<string[]>
}
