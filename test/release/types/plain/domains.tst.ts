import { Resolver } from 'node:dns/promises'
import Fastify from 'fastify'
import type { Tenant } from 'fastify-tenancy'
import tenantDomains, { type CustomDomain } from 'fastify-tenancy/domains'
import { expect, test } from 'tstyche'

const app = Fastify()

test("the options need a target, and take Node's resolver", () => {
  expect(tenantDomains).type.toBeCallableWith(app, { target: 'domains.example.com', resolver: new Resolver() })
  expect(tenantDomains).type.not.toBeCallableWith(app, { resolver: new Resolver() })
})

test('the methods and the events are typed', async () => {
  const { request, verify, list } = app.tenancy.domains
  expect(await request(1, 'a.example')).type.toBe<CustomDomain>()
  expect((await verify('a', 'a.example')).status).type.toBe<'pending' | 'verified'>()
  expect(await list('a')).type.toBe<CustomDomain[]>()
  app.tenancy.on('domainDisconnected', ({ tenant, host }) => {
    expect(tenant).type.toBe<Tenant>()
    expect(host).type.toBe<string>()
  })
})
