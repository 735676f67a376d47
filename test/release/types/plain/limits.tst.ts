import Fastify from 'fastify'
import tenantLimits, { type Plan, type Usage } from 'fastify-tenancy/limits'
import { expect, test } from 'tstyche'

const app = Fastify()

test('usage is on every scope', async () => {
  const { usage } = app.tenancy
  expect(app.tenancy.run('a', (scope) => scope.usage)).type.toBe<Promise<Usage>>()
  expect(usage.add('emails', 1, { idempotencyKey: 'k' })).type.toBe<Promise<number>>()
  expect((await usage.get()).storageBytes).type.toBe<number>()
})

test('a plan may be async, and may leave any limit open', () => {
  const plan: Plan = { connections: null, quotas: { emails: { max: Infinity, per: 'month' }, seats: undefined } }
  expect(app.register).type.toBeCallableWith(tenantLimits, { limits: async () => plan })
  expect<Plan>().type.not.toBeAssignableFrom({ quotas: { emails: { max: 1, per: 'week' } } })
  app.register(tenantLimits, { limits: () => ({ quotas: { emails: { max: 1000, per: 'month' } } }) })
})
