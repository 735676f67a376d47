// The order matters here: another plugin's types load first, then ours, then the app's own.
import './search-plugin.js'
import Fastify from 'fastify'
import type { Cache } from 'fastify-tenancy/cache'
import type { TenantDatabase } from 'fastify-tenancy/database'
import { getPluginApi } from 'fastify-tenancy/plugin'
import { expect, test } from 'tstyche'

declare module 'fastify-tenancy' {
  interface TenantResources { mailer: { from: string } }
}

const app = Fastify()
const api = getPluginApi(app)

test("a plugin's types, ours and the app's own all merge", () => {
  expect(app.tenancy.index).type.toBe<{ name: string }>()
  expect(app.tenancy.cache).type.toBe<Cache>()
  expect(app.tenancy.db).type.toBe<TenantDatabase>()
  expect(app.tenancy.mailer).type.toBe<{ from: string }>()
  expect(app.tenancy.reindex('a')).type.toBe<Promise<number>>()
  expect(app.tenancy.stats().search).type.toBe<{ documents: number }>()
  expect(app.tenancy.stats().cache.driver).type.toBe<'memory' | 'redis' | 'custom'>()
})

test('a member and a section of the stats must have the types that were declared', () => {
  expect(api.addMember).type.toBeCallableWith('reindex', async () => 1)
  expect(api.addMember).type.not.toBeCallableWith('reindex', async () => 'one')
  expect(api.addStats).type.toBeCallableWith('search', () => ({ documents: 1 }))
  expect(api.addStats).type.not.toBeCallableWith('search', () => 1)
})
