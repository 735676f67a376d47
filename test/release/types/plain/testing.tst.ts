import Fastify, { type LightMyRequestResponse } from 'fastify'
import { memoryStore, type Tenant } from 'fastify-tenancy'
import type { CacheDriver } from 'fastify-tenancy/cache'
import { cacheContract, storeContract, testKit, type ContractTest, type LeakReport } from 'fastify-tenancy/testing'
import { expect, test } from 'tstyche'

declare const driver: CacheDriver

test('the kit takes a tenant, its id or the central site', async () => {
  const kit = await testKit(Fastify(), { credentials: (tenant) => ({ headers: { authorization: tenant?.id ?? '' } }) })
  expect(await kit.createTenant()).type.toBe<Tenant>()
  expect(await kit.inject(null, { method: 'POST', url: '/', payload: {} })).type.toBe<LightMyRequestResponse>()
  expect(await kit.run(1, ({ tenant }) => tenant.slug)).type.toBe<string>()
  expect(await kit.checkLeaks({ plant: () => ({ params: { id: 1 }, requests: ['/search'] }) })).type.toBe<LeakReport>()
  expect(kit.inject).type.not.toBeCallableWith(undefined, '/')
  expect(kit.checkLeaks).type.not.toBeCallableWith({})
})

test('a contract asks for what its factory takes', () => {
  expect(storeContract(() => memoryStore())).type.toBe<ContractTest[]>()
  expect(cacheContract((_t: { name: string }) => driver)).type.toBe<Array<ContractTest<{ name: string }>>>()
  expect(cacheContract).type.not.toBeCallableWith(() => memoryStore())
})
