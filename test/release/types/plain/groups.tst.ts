import Fastify, { type FastifyInstance, type FastifyPluginAsync, type FastifyPluginCallback } from 'fastify'
import type { Tenant } from 'fastify-tenancy'
import { expect, test } from 'tstyche'

const app = Fastify()
declare const tenant: Tenant
declare const withoutOptions: Promise<{ default: FastifyPluginAsync }>
declare const withCallback: Promise<{ default: FastifyPluginCallback<{ size: number }> }>
declare const withoutDefault: Promise<{ routes: FastifyPluginAsync }>

test("a group takes an import(), and checks the options against its plugin's", () => {
  app.tenantRoutes(import('./titled-routes.js'), { title: 'Projects', prefix: '/projects' })
  app.centralRoutes(withoutOptions)
  app.universalRoutes(withCallback, { size: 1 })
  expect(app.tenantRoutes).type.not.toBeCallableWith(import('./titled-routes.js'), { title: 1 })
  expect(app.centralRoutes).type.not.toBeCallableWith(import('./titled-routes.js'), { prefix: '/projects' })
  expect(app.universalRoutes).type.not.toBeCallableWith(withCallback, { size: 1, szie: 2 })
  expect(app.tenantRoutes).type.not.toBeCallableWith(withoutDefault)
})

test('a group still types the parameters of a plugin that is written in place', () => {
  app.tenantRoutes(async (group) => { expect(group).type.toBeAssignableTo<FastifyInstance>() })
  app.tenantRoutes<{ size: number }>(async (_group, { size }) => { expect(size).type.toBe<number>() }, { size: 1 })
})

test('central.url takes the options of url', () => {
  expect(app.tenancy.central.url('/', { tenant, owner: tenant, query: { a: 1 } })).type.toBe<string>()
  expect(app.tenancy.central.url).type.toBeCallableWith('/', { tenant: null })
  expect(app.tenancy.central.url).type.not.toBeCallableWith('/', { tenant: 'acme' })
})
