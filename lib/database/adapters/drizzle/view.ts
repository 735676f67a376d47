import { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import { noTenant } from '../../../core/scope/state.js'
import type { ResourceOwner } from '../../../core/scope/types.js'
import type { ExecutorFactory } from '../../executor/executor.js'
import type { SessionConfig } from './session-config.js'
import { TenantSession } from './session.js'

export type DatabaseViews = (owner: ResourceOwner) => PostgresJsDatabase<Record<string, unknown>>

const kOwner = Symbol('owner')
const kSession = Symbol('session')
const kView = Symbol('view')

interface ResourceView {
  [kOwner]: ResourceOwner
  [kSession]?: TenantSession
  readonly session: TenantSession
}

const NO_OWNER: ResourceOwner = { scope () { throw noTenant() }, derive: () => NO_OWNER }

/**
 * Returns the function that makes `scope.db`. A real Drizzle instance takes time in proportion to its number of tables,
 * so there is only one. Each `db` inherits from it and replaces its session. A query builder reads the session when it
 * is created, so it belongs to the tenant that was current then.
 */
export function createDatabaseViews (createExecutor: ExecutorFactory, config: SessionConfig): DatabaseViews {
  const createSession = (owner: ResourceOwner): TenantSession => new TenantSession(config, createExecutor(owner))
  const base = new PostgresJsDatabase(config.dialect, createSession(NO_OWNER) as never, config.schema as never)

  // The builders of `db.query.TABLE` each hold a session too.
  const relationalBuilders = {}
  for (const [name, builder] of Object.entries<object>(base.query as {})) {
    Object.defineProperty(relationalBuilders, name, {
      enumerable: true,
      get (this: { [kView]: ResourceView }) {
        const view = this[kView]
        return Object.create(builder, { session: { get: () => view.session } })
      }
    })
  }

  const prototype: object = Object.create(base, {
    session: {
      get (this: ResourceView) {
        const owner = this[kOwner].derive()
        if (owner !== this[kOwner]) return createSession(owner)
        this[kSession] ??= createSession(owner)
        return this[kSession]
      }
    },
    query: { get (this: ResourceView) { return Object.create(relationalBuilders, { [kView]: { value: this } }) } },
    _: { get (this: ResourceView) { return { ...base._, session: this.session } } }
  })

  return (owner) => Object.assign(Object.create(prototype), { [kOwner]: owner, [kSession]: undefined })
}
