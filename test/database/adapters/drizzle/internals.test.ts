import { PgColumnBuilder, PgDatabase, PgSelectBuilder } from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import t from 'tap'
import { assertKnownDrizzle } from '../../../../lib/database/adapters/drizzle/drizzle-internals.js'
import { disableConversions } from '../../../../lib/database/pool/raw-types.js'
import tenantDatabase from '../../../../plugins/database.js'
import { buildApp, code } from '../../../helpers/app.js'

const unsupported = { ...code('UNSUPPORTED'), message: /drizzle-orm/ }

t.test('the installed Drizzle passes the check', async (t) => {
  t.doesNotThrow(assertKnownDrizzle)
})

t.test("a Drizzle whose builders ignore the tenant's session stops the boot before it connects", async (t) => {
  t.capture(PgDatabase.prototype, 'select', function (fields) {
    return new PgSelectBuilder({ fields, session: Object.getPrototypeOf(this).session, dialect: this.dialect })
  })
  const app = await buildApp(t)
  await t.rejects(async () => await app.register(tenantDatabase, { url: 'not a URL' }), unsupported)
})

t.test('a Drizzle whose column builders cannot be copied is refused', async (t) => {
  t.capture(PgColumnBuilder.prototype, 'notNull', function () { return this })
  t.throws(assertKnownDrizzle, unsupported)
})

t.test("the pool's connections pass through the same types as a client that Drizzle has set up", async (t) => {
  // postgres.js connects only for a query, and these clients run none.
  function listPassedThrough (setUp) {
    const client = postgres('postgres://127.0.0.1:1/none')
    Object.assign(client.options, { parsers: {}, serializers: {} })
    setUp(client)
    return ['parsers', 'serializers'].map((key) =>
      Object.keys(client.options[key]).filter((oid) => client.options[key][oid](client) === client))
  }
  const expected = listPassedThrough(drizzle)
  t.ok(expected.every((oids) => oids.length > 0))
  t.strictSame(listPassedThrough(disableConversions), expected)
})
