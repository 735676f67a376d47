import Fastify, { type FastifyReply, type FastifyRequest } from 'fastify'
import type { Guard, TenancyError, Tenant } from 'fastify-tenancy'
import tenantAccounts, {
  requireMember, type Account, type Destination, type Membership
} from 'fastify-tenancy/accounts'
import tenantContext, { ContextError, useContext } from 'fastify-tenancy/context'
import tenantHandoff, { type Handoff, type TenantHandoffOptions } from 'fastify-tenancy/handoff'
import tenantViews, { type TenantViewsOptions } from 'fastify-tenancy/views'
import type { Redis } from 'ioredis'
import { expect, test } from 'tstyche'

const app = Fastify()
declare const request: FastifyRequest
declare const reply: FastifyReply
declare const redis: Redis

test('a user is unknown until the app says what it is', () => {
  app.register(tenantAccounts, {
    user: (request) => request.headers.authorization,
    memberships (user) {
      expect(user).type.toBe<unknown>()
      return [{ tenantId: 1, roles: ['admin'] }]
    }
  })
  expect(app.tenancy.accounts.list('ann')).type.toBe<Promise<Account[]>>()
  expect(app.tenancy.accounts.destination('ann', { within: 1 })).type.toBe<Promise<Destination>>()
  expect(app.tenancy.accounts.membership(request)).type.toBe<Promise<Membership | null>>()
  expect(requireMember({ roles: ['admin'] })).type.toBe<Guard>()
  expect(requireMember).type.not.toBeCallableWith({ roles: 'admin' })
})

test('a handoff needs a user, and its data is unknown', () => {
  app.register(tenantHandoff, { redis, onLogin: (handoff) => expect(handoff).type.toBe<Handoff>() })
  expect<TenantHandoffOptions>().type.not.toBeAssignableFrom({ redis: 'redis://localhost', onLogin () {} })
  expect<Handoff['data']>().type.toBe<unknown>()
  expect(app.tenancy.handoff(1, { userId: 1, to: { name: 'home' } })).type.toBe<Promise<string>>()
  expect(app.tenancy.handoff).type.not.toBeCallableWith(1, { to: '/' })
})

test('views render, and site routes name their site', () => {
  app.register(tenantViews, {
    engine: { ejs: {} }, root: '.', site: (tenant) => { expect(tenant).type.toBe<Tenant>(); return tenant.type }
  })
  expect<TenantViewsOptions>().type.not.toBeAssignableFrom({ engine: { mustache: {} } })
  expect(reply.view('home', { a: 1 })).type.toBe<FastifyReply>()
  expect(reply.viewAsync({ raw: '' })).type.toBe<Promise<string>>()
  expect(app.view('home', {}, { layout: 'main' })).type.toBe<Promise<string>>()
  expect(app.siteRoutes).type.toBeCallableWith(async () => {}, { site: 'acme' })
  expect(app.siteRoutes).type.not.toBeCallableWith(async () => {}, {})
})

test('a context has any name and an unknown value until the app declares them', () => {
  app.register(tenantContext, {
    contexts: {
      team: { key: () => 1, resolve: (key) => ({ key }), id: (team) => { expect(team).type.toBe<unknown>(); return 1 } }
    }
  })
  expect(request.tenancy.context.team).type.toBe<unknown>()
  expect(useContext({ team: 'require', project: { acceptIf: 'team' } })).type.toBe<Guard>()
  expect(useContext).type.not.toBeCallableWith({ team: 'demand' })
  expect(request.tenancy.withoutContext((scope) => scope.tenant)).type.toBe<Promise<Tenant>>()
  expect(new ContextError('team', 'unknown')).type.toBeAssignableTo<TenancyError>()
})
