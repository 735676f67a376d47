import Fastify, { type FastifyRequest } from 'fastify'
import type { Tenant, TenantData, TenantRecord } from 'fastify-tenancy'
import type { Job, Queue } from 'fastify-tenancy/queue'
import { expect, test } from 'tstyche'

interface Mail { to: string }
interface Report { year: number }

declare module 'fastify-tenancy' {
  interface TenantData { plan: 'free' | 'pro', seats?: number }
  interface TenancyTypes { exactData: true }
}

declare module 'fastify-tenancy/queue' {
  interface TenantQueues { mail: Mail, reports: Report }
}

const app = Fastify()
const { tenants, work, central } = app.tenancy
declare const request: FastifyRequest
declare const tenant: Tenant
declare const data: TenantData

test('with exactData, only the declared keys of data can be read', () => {
  expect(request.tenancy.tenant.data.plan).type.toBe<'free' | 'pro'>()
  expect(tenant.data).type.toBe<{ readonly plan: 'free' | 'pro', readonly seats?: number }>()
  expect(tenant.data).type.not.toHaveProperty('plna')
})

test('with exactData, only the declared keys of data can be written', () => {
  expect(tenants.create).type.toBeCallableWith({ data: { plan: 'pro' } })
  expect(tenants.create).type.toBeCallableWith({ data })
  expect(tenants.create).type.not.toBeCallableWith({ data: { plna: 'pro' } })
  expect(tenants.create).type.not.toBeCallableWith({ data: { plan: 'pro', saets: 1 } })
  expect(tenants.update).type.toBeCallableWith('a', { data: { plan: 'free', seats: null } })
  expect(tenants.update).type.not.toBeCallableWith('a', { data: { plan: 'free', saets: null } })
  expect(tenants.update).type.not.toBeCallableWith('a', { data: { plan: 'gold' } })
})

test("with exactData, a tenant's data still fits a store's record", () => {
  expect<Tenant['data']>().type.toBeAssignableTo<TenantRecord['data']>()
})

test('TenantQueues gives a producer and a worker the same data', () => {
  expect(request.tenancy.queue('mail')).type.toBe<Queue<Mail>>()
  expect(central.queue('reports')).type.toBe<Queue<Report>>()
  expect(app.tenancy.queue('mail').add).type.not.toBeCallableWith('yearly', { year: 2026 })
  work('mail', (job) => expect(job).type.toBe<Job<Mail>>(), { concurrency: 2 })
  expect(work).type.toBeCallableWith('reports', (job: Job<Report>) => job.data.year)
  expect(work).type.not.toBeCallableWith('mail', (job: Job<Report>) => job.data.year)
})

test('a queue that TenantQueues lacks is an error', () => {
  expect(request.tenancy.queue).type.not.toBeCallableWith('mial')
  expect(central.queue).type.not.toBeCallableWith('mial')
  expect(work).type.not.toBeCallableWith('mial', () => {})
  // @ts-expect-error Type 'Report' does not satisfy the constraint
  request.tenancy.queue<Report>('mail')
})
