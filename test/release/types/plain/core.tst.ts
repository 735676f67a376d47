import Fastify, {
  type FastifyContextConfig, type FastifyInstance, type FastifyReply, type FastifyRequest
} from 'fastify'
import tenancy, {
  byCookie, byDomain, byHeader, byOrigin, byPath, byQuery, bySubdomain, EachError, errors, memoryStore,
  requireSameTenant, requireType, TenancyError, tenantGuard,
  type EachResult, type Guard, type Readiness, type Scope, type SerializedScope, type TenancyChannels,
  type TenancyErrorCode, type TenancyOptions,
  type Tenant, type TenantKey, type TenantStatus, type TenantStore
} from 'fastify-tenancy'
import { postgresStore } from 'fastify-tenancy/stores/postgres'
import { redisStore } from 'fastify-tenancy/stores/redis'
import type { Redis } from 'ioredis'
import { expect, test } from 'tstyche'

const app = Fastify()
declare const request: FastifyRequest
declare const tenant: Tenant
declare const client: Redis

test('the options are checked, and their callbacks typed', () => {
  app.register(tenancy, {
    centralDomains: ['example.com'],
    identify: [
      bySubdomain(), byDomain(), byOrigin(), byPath({ by: 'id' }), byHeader('x-org'), byQuery(),
      byCookie('t', { signed: false }),
      (request) => {
        expect(request).type.toBe<FastifyRequest>()
        return { by: 'id', value: 1 }
      }
    ],
    onResolveFailure (error, request, reply) {
      expect(error).type.toBe<TenancyError>()
      expect(reply).type.toBe<FastifyReply>()
    }
  })
  expect<TenancyOptions>().type.not.toBeAssignableFrom({ centralDomains: 'example.com' })
  expect<TenancyOptions>().type.not.toBeAssignableFrom({ defaultMode: 'public' as const })
  expect<TenancyOptions>().type.not.toBeAssignableFrom({ identify: () => 1 })
  expect(byHeader).type.not.toBeCallableWith('x-org', { by: 'domain' })
})

test('a request may have no tenant, and a scope always has one', () => {
  expect(request.tenant).type.toBe<Tenant | null>()
  expect(request.tenancy).type.toBe<Scope>()
  expect(request.tenancy.tenant).type.toBe<Tenant>()
  expect(request.tenancy.routeUrl('home', { id: 1 }, { tenant: null, query: { a: [1] } })).type.toBe<string>()
  expect(app.tenancy.current).type.toBe<Tenant | null>()
  expect(request.tenancy).type.not.toHaveProperty('central')
})

test('a tenant is read-only, and its data unknown', () => {
  expect(tenant.status).type.toBe<'provisioning' | 'active' | 'maintenance' | 'suspended' | 'deleted'>()
  expect(tenant.data.plan).type.toBe<unknown>()
  expect(tenant.domains).type.toBe<readonly string[]>()
  expect<Tenant>().type.toBe<Readonly<Tenant>>()
  expect(tenant).type.not.toHaveProperty('bookkeeping')
})

test('routes take a mode, and groups the options of their plugin', () => {
  app.get('/', { config: { tenancy: false } }, async () => '')
  app.get('/', { config: { tenancy: { mode: 'universal', identify: byPath(), name: 'home' } } }, async () => '')
  expect<FastifyContextConfig>().type.not.toBeAssignableFrom({ tenancy: 'public' as const })

  const routes = async (app: FastifyInstance, options: { pageSize: number }): Promise<void> => {}
  expect(app.tenantRoutes).type.toBeCallableWith(routes, { pageSize: 1, prefix: '/t/:tenant', identify: [byPath()] })
  expect(app.centralRoutes).type.not.toBeCallableWith(routes, { pageSize: '1' })
  app.universalRoutes(async (group) => { expect(group.tenancy.current).type.toBe<Tenant | null>() })
})

test('guards are hooks', () => {
  const guard = tenantGuard(async (tenant) => {
    expect(tenant).type.toBe<Tenant>()
    return true
  })
  expect(guard).type.toBe<Guard>()
  app.get('/', {
    onRequest: guard, preHandler: [requireType('shop'), requireSameTenant(() => undefined)]
  }, async () => '')
  expect(tenantGuard).type.not.toBeCallableWith(() => 'yes')
})

test('the registry takes ids of any kind, and says when it may find nothing', () => {
  const { tenants } = app.tenancy
  expect(tenants.create({ id: 1n, slug: 'a', parentId: 2 }, { provision: false })).type.toBe<Promise<Tenant>>()
  expect(tenants.get(1)).type.toBe<Promise<Tenant | null>>()
  expect(tenants.findByDomain('a.example')).type.toBe<Promise<Tenant | null>>()
  expect(tenants.list({ status: ['active'] })).type.toBe<Promise<Tenant[]>>()
  expect(tenants.all()).type.toBe<AsyncIterable<Tenant>>()
  expect(tenants.purge('a', { releaseId: true })).type.toBe<Promise<void>>()
  expect(tenants.update).type.not.toBeCallableWith('a', { id: 'b' })
  expect(tenants.update).type.not.toBeCallableWith('a', { status: 'active' })
})

test("the ways into a scope keep their callback's type", () => {
  expect(app.tenancy.run(tenant, async (scope) => scope.tenant.id)).type.toBe<Promise<string>>()
  expect(app.tenancy.runWithoutTenant(() => new Date())).type.toBe<Promise<Date>>()
  expect(app.tenancy.each((scope) => scope.tenant.status)).type.toBe<Promise<Array<EachResult<TenantStatus>>>>()
  expect(app.tenancy.bind((n: number) => `${n}`)(1)).type.toBe<string>()
  expect(app.tenancy.serialize()).type.toBe<SerializedScope>()
  expect(app.tenancy.runSerialized({}, (scope) => scope.owner)).type.toBe<Promise<Tenant>>()
  expect(app.tenancy.readiness()).type.toBe<Promise<Readiness>>()
})

test('events and channels have their payloads', () => {
  app.tenancy.on('updated', ({ previous }) => expect(previous).type.toBe<Tenant | undefined>(), { remote: true })
  app.tenancy.on('resolveFailed', ({ error }) => expect(error).type.toBe<TenancyError>())
  expect(app.tenancy.on).type.not.toBeCallableWith('renamed', () => {})
  expect<TenancyChannels['fastify-tenancy:resolve']['tenantId']>().type.toBe<string | null>()
})

test('resources and provisioners infer their values', () => {
  app.tenancy.addResource('clock', { open: async () => new Date(), close: (clock) => expect(clock).type.toBe<Date>() })
  app.tenancy.addProvisioner('billing', {
    options: () => ({ seats: 1 }),
    provision: (scope, { options }) => expect(options).type.toBe<{ seats: number } | undefined>()
  })
  expect(request.tenancy).type.not.toHaveProperty('clock')
})

test('errors have their codes', () => {
  expect(new errors.FST_TENANCY_NOT_FOUND().code).type.toBe<TenancyErrorCode>()
  expect(errors).type.not.toHaveProperty('FST_TENANCY_NO_SUCH_CODE')
  expect(new EachError([], [])).type.toBeAssignableTo<TenancyError>()
  expect(new EachError([], []).failures[0].error).type.toBe<unknown>()
})

test('a store needs only find', () => {
  expect<TenantStore>().type.toBeAssignableFrom({ find: async (key: TenantKey) => ({ id: 1, name: key.value }) })
  expect<TenantStore>().type.not.toBeAssignableFrom({ find: async () => ({ name: 'a' }) })
  expect<keyof TenantStore>().type
    .toBe<'find' | 'list' | 'childrenOf' | 'insert' | 'update' | 'remove' | 'watch' | 'open'>()
  app.register(tenancy, {
    centralDomains: ['example.com'],
    store: { find: () => null, findByKeys: (keys) => keys.map(({ value }) => ({ id: value })) }
  })
  expect(memoryStore()).type.toBeAssignableTo<TenantStore>()
  expect(postgresStore({ url: 'postgres://localhost/app' })).type.toBe<Required<TenantStore>>()
  expect(redisStore({ client })).type.toBe<Required<TenantStore>>()
  expect(postgresStore).type.not.toBeCallableWith({})
  expect(redisStore).type.not.toBeCallableWith({ client: 'redis://localhost' })
})
