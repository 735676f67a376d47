import { createTableRelationsHelpers, DefaultLogger, extractTablesRelationalConfig } from 'drizzle-orm'
import { PgDialect } from 'drizzle-orm/pg-core'
import { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import { noTenant } from '../../../core/scope/state.js'
import type { ResourceOwner } from '../../../core/scope/types.js'
import type { Bindings } from '../../executor/bindings.js'
import type { TenantDatabaseOptions } from '../../options.js'
import { TenantSession, type SessionParts } from './session.js'

type Database = PostgresJsDatabase<Record<string, unknown>>

const kOwner = Symbol('owner')
const kSession = Symbol('session')
const kView = Symbol('view')

interface View {
  [kOwner]: ResourceOwner
  [kSession]?: TenantSession
  readonly session: TenantSession
}

/**
 * Makes Drizzle instances at a cost that does not grow with the schema. Each inherits from one real instance, and
 * differs only in its session, which a builder takes when it is made, and so belongs to the tenant of that moment.
 */
export function databaseViews (
  bindings: Pick<Bindings, 'of'>,
  tables: Record<string, unknown> | undefined,
  options: TenantDatabaseOptions,
  idleTransactionTimeout: number
): (owner: ResourceOwner) => Database {
  const extracted =
    tables === undefined ? undefined : extractTablesRelationalConfig(tables, createTableRelationsHelpers)
  const parts: SessionParts = {
    bindings,
    dialect: new PgDialect({ casing: options.casing }),
    schema: extracted && { fullSchema: tables ?? {}, schema: extracted.tables, tableNamesMap: extracted.tableNamesMap },
    logger: options.logger === true ? new DefaultLogger() : options.logger || undefined,
    idleTransactionTimeout
  }
  const nobody: ResourceOwner = { scope () { throw noTenant() }, derive: () => nobody }
  const real = new PostgresJsDatabase(parts.dialect, new TenantSession(parts, nobody) as never, parts.schema as never)

  const builders = {}
  for (const [name, builder] of Object.entries<object>(real.query as {})) {
    Object.defineProperty(builders, name, {
      enumerable: true,
      get (this: { [kView]: View }) {
        const view = this[kView]
        return Object.create(builder, { session: { get: () => view.session } })
      }
    })
  }

  const prototype: object = Object.create(real, {
    session: {
      get (this: View) {
        const owner = this[kOwner].derive()
        if (owner !== this[kOwner]) return new TenantSession(parts, owner)
        this[kSession] ??= new TenantSession(parts, owner)
        return this[kSession]
      }
    },
    query: { get (this: View) { return Object.create(builders, { [kView]: { value: this } }) } },
    _: { get (this: View) { return { ...real._, session: this.session } } }
  })

  return (owner) => Object.assign(Object.create(prototype), { [kOwner]: owner, [kSession]: undefined })
}
