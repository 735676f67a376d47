// What the command line uses of the secrets plugin. This file imports nothing, so that the command line can load it
// whether or not the app has the plugin.

/** The state of one tenant's secrets after a rotation. */
export interface Rotation {
  /** How many secrets were encrypted again with the first key, or in a dry run would be. */
  readonly reencrypted: number
  /** The id of each readable secret's key. In a dry run, these are the present keys. */
  readonly keyIds: readonly string[]
  /** The secrets that were left as they are. `keyId` is `null` if the stored text does not name a key. */
  readonly unreadable: ReadonlyArray<{ readonly name: string, readonly keyId: string | null, readonly reason: string }>
}

export interface SecretsOperator {
  /** In the order of the option `keys`. */
  readonly keyIds: readonly string[]
  rotate (tenantId: string, isDryRun: boolean): Promise<Rotation>
}

/** The key of the operator on `app.tenancy`. The name `secrets` may be an app's own resource. */
export const kSecretsOperator: unique symbol = Symbol.for('fastify-tenancy.secrets')

/**
 * The key on `globalThis` of a function that gets each value that is read or set, so that output can be masked. The
 * command line sets it before it loads the app, which may read a secret as it boots.
 */
export const kValueListener: unique symbol = Symbol.for('fastify-tenancy.secret-values')
