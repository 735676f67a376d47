import { randomBytes } from 'node:crypto'
import { kSecretsOperator } from '../../../lib/features/secrets/operator-types.js'
import tenantSecrets from '../../../plugins/secrets.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { buildApp } from '../../helpers/app.js'

export const newKey = () => randomBytes(32).toString('base64')
export const [KEY, NEW_KEY] = [newKey(), newKey()]

/** A store whose app hears of no other process's changes. */
export const withoutNotifications = (store) => ({ ...store, watch: undefined })

/** Calls for an app that has the plugin, each made as the tenant with the given id. */
export function secretsOf (tenancy) {
  return {
    get: (id, name) => tenancy.run(id, ({ secrets }) => secrets.get(name)),
    set: (id, name, value) => tenancy.run(id, ({ secrets }) => secrets.set(name, value)),
    remove: (id, name) => tenancy.run(id, ({ secrets }) => secrets.delete(name)),
    names: (id) => tenancy.run(id, ({ secrets }) => secrets.names()),
    readAll: (id) => tenancy.run(id, async ({ secrets: { names, get } }) =>
      Object.fromEntries(await Promise.all((await names()).map(async (name) => [name, await get(name)])))),
    rotate: (id, isDryRun = false) => tenancy[kSecretsOperator].rotate(id, isDryRun)
  }
}

/** Has the tenants A and B unless `seed` is false, and the resource `client`, which is built from the secret `api`. */
export async function secretsApp (t, { store = memoryStore(), keys = [KEY], seed = true, core = {}, server } = {}) {
  const app = await buildApp(t, { store, ...core }, { seed, server })
  await app.register(tenantSecrets, { keys })
  const { tenancy } = app
  const closed = []
  tenancy.addResource('client', {
    open: async (_tenant, { secrets }) => ({ key: await secrets.get('api') }),
    close: ({ key }) => closed.push(key)
  })
  return {
    ...secretsOf(tenancy),
    app,
    tenancy,
    tenants: tenancy.tenants,
    store,
    closed,
    getClient: (id) => tenancy.run(id, ({ client }) => client),
    holdScope: (id) => tenancy.run(id, (scope) => scope),
    readStored: async (id) => (await store.find({ by: 'id', value: id })).bookkeeping.secrets,
    /** Changes the record behind the plugin's back, as someone with access to the store could. */
    writeStored: (id, secrets) =>
      store.update(id, (record) => ({ ...record, bookkeeping: { ...record.bookkeeping, secrets } }), '{}')
  }
}
