import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getKernel } from '../lib/core/get-kernel.js'
import { createSecretsTransfer } from '../lib/features/secrets/archive.js'
import { SecretCipher } from '../lib/features/secrets/cipher.js'
import { Keyring } from '../lib/features/secrets/keyring.js'
import { parseKeys } from '../lib/features/secrets/keys.js'
import { kSecretsOperator, kValueListener, type SecretsOperator } from '../lib/features/secrets/operator-types.js'
import { SecretRecords } from '../lib/features/secrets/records.js'
import { rotate } from '../lib/features/secrets/rotation.js'
import type { Secrets, TenantSecretsOptions } from '../lib/features/secrets/types.js'
import { createSecrets, type SecretsParts } from '../lib/features/secrets/view.js'
import { badOption } from '../lib/shared/errors.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export type { Secrets, TenantSecretsOptions }

declare module '../lib/core/scope/types.js' {
  interface ReplaceableResources { secrets: Secrets }
}

async function fastifyTenantSecrets (app: FastifyInstance, options: TenantSecretsOptions): Promise<void> {
  const kernel = getKernel(app)
  const { tenancy } = app
  if (kSecretsOperator in tenancy) throw badOption('fastify-tenancy/secrets is already registered. Register it once')
  const keyring = new Keyring(parseKeys(options))
  if (!kernel.store.writable) {
    throw badOption(
      "fastify-tenancy/secrets keeps secrets in tenants' records, and this store is read-only. " +
        'Give the store insert, update and remove, or use postgresStore or redisStore'
    )
  }

  const cipher = new SecretCipher(keyring, kernel.namespace)
  const onValue = Reflect.get(globalThis, kValueListener)
  const parts: SecretsParts = { records: new SecretRecords(kernel), cipher, work: kernel.work, onValue }
  kernel.resources.addReplaceable(
    'secrets',
    { view: (owner) => createSecrets(parts, owner) },
    { current: tenancy, central: tenancy.central }
  )
  const transfer = createSecretsTransfer(parts)
  kernel.hooks.add('secretsTransfer', () => transfer)
  const operator: SecretsOperator = {
    keyIds: keyring.ids,
    rotate: async (tenantId, isDryRun) => await rotate(kernel, cipher, tenantId, isDryRun)
  }
  Object.defineProperty(tenancy, kSecretsOperator, { value: operator })
}

/** Keeps each tenant's API keys and passwords encrypted in its record, as `scope.secrets`. */
const tenantSecrets: FastifyPluginAsync<TenantSecretsOptions> = fp(
  fastifyTenantSecrets,
  pluginMeta('fastify-tenancy/secrets')
)

export default tenantSecrets
