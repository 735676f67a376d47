import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { getKernel } from '../../../lib/core/get-kernel.js'
import { getState } from '../../../lib/core/scope/state.js'
import { parsePlan } from '../../../lib/features/limits/parse-plan.js'
import tenantLimits from '../../../plugins/limits.js'
import { getPluginApi } from '../../../plugins/plugin.js'
import { ask, buildApp, code, gate, until } from '../../helpers/app.js'
import { outcome, startService } from './support.js'

async function withLimits (t, limits, options = {}) {
  const app = await buildApp(t)
  await app.register(tenantLimits, { limits, ...options })
  const { getLimits } = getPluginApi(app)
  app.get('/', async (request) => await getLimits(request.tenancy))
  const hook = (scope) => getKernel(app).hooks.first('limits')(getState(scope))
  return { app, hook, ...app.tenancy, read: (id) => app.tenancy.run(id, getLimits) }
}

t.test('a change of plan applies from the next request', async (t) => {
  const { app, tenants } = await withLimits(t, ({ data }) => ({ connections: data.pro === true ? 8 : 2 }))
  t.equal(await ask(app, 'a.app.test'), '{"connections":2}')
  await tenants.update('A', { data: { pro: true } })
  t.strictSame([await ask(app, 'a.app.test'), await ask(app, 'b.app.test')], ['{"connections":8}', '{"connections":2}'])
})

t.test('the function runs when it is needed, once for a scope and a record, with no current tenant', async (t) => {
  const calls = []
  const { app, run, hook, tenants } = await withLimits(t, async (tenant) => {
    calls.push([tenant.data.plan, app.tenancy.current])
    return { jobConcurrency: calls.length }
  })
  await run('A', () => {})
  await run('A', async (scope) => {
    await Promise.all([hook(scope), hook(scope)])
    t.strictSame(hook(scope), { jobConcurrency: 1 }, 'a known result is no promise')
    await tenants.update('A', { data: { plan: 'pro' } })
    await run('A', () => {})
    t.strictSame(await hook(scope), { jobConcurrency: 2 })
  })
  t.strictSame(calls, [[undefined, null], ['pro', null]])
})

t.test("a resource that keeps its scope gets its caller's limits", async (t) => {
  let connections = 1
  const { run, hook, addResource } = await withLimits(t, () => ({ connections }))
  addResource('client', { open: (_tenant, scope) => ({ read: () => hook(scope).connections }) })
  t.equal(await run('A', ({ client }) => client.read()), 1)
  connections = 2
  t.equal(await run('A', ({ client }) => client.read()), 2)
})

t.test('a flood of scopes makes one async call at a time, and none gets a plan from before it began', async (t) => {
  const { open, opened } = gate()
  let [calls, connections] = [0, 1]
  const { read } = await withLimits(t, async ({ id }) => {
    const plan = { connections }
    if (id === 'A' && ++calls === 1) await opened
    return plan
  })
  const first = read('A')
  await sleep(5)
  connections = 2
  const later = Array.from({ length: 100 }, () => read('A'))
  t.strictSame(await read('B'), { connections: 2 }, 'another tenant does not wait')
  open()
  t.strictSame(await first, { connections: 1 })
  t.strictSame(new Set((await Promise.all(later)).map((each) => each.connections)), new Set([2]))
  t.equal(calls, 2)
})

t.test('a function that fails refuses its own tenant only, and is tried again', async (t) => {
  let fail
  const { app, read } = await withLimits(t, ({ id }) => id === 'A' ? fail() : {}, { timeout: 50 })
  const cases = [
    [() => { throw new Error('secret') }, /threw an error/],
    [async () => { throw new Error('secret') }, /threw an error/],
    [() => new Promise(() => {}), /did not answer in 50 ms/],
    [() => undefined, /The result must be a plain object, but is undefined/],
    [async () => ({ connections: 0 }), /connections must be a whole number of 1 or more, but is 0/],
    [() => ({ storageByte: 1 }), /unknown key "storageByte"/],
    [() => ({ storageBytes: '5' }), /storageBytes must be/],
    [() => ({ statementTimeout: 86_400_001 }), /from 0 to 86400000/],
    [() => ({ quotas: { emails: 5 } }), /quotas.emails must be a plain object/],
    [() => ({ quotas: new Map() }), /quotas must be a plain object/],
    [() => ({ quotas: Promise.resolve({}) }), /quotas must be a plain object/],
    [() => ({ quotas: { emails: { max: NaN } } }), /quotas.emails.max must be/],
    [() => ({ quotas: { emails: { max: 1, per: 'week' } } }), /per must be one of "day", "month"/],
    [() => ({ quotas: { requests: { max: 1 } } }), /built in/],
    [() => JSON.parse('{ "quotas": { "__proto__": { "max": 1 } } }'), /The name of a quota/]
  ] as const
  for (const [failure, message] of cases) {
    fail = failure
    const response = await app.inject({ url: '/', headers: { host: 'a.app.test' } })
    t.strictSame([response.statusCode, response.json().code], [500, 'FST_TENANCY_LIMITS_FAILED'])
    t.match(response.json().message, message)
    t.equal(response.body.includes('secret'), false)
    t.strictSame(await read('B'), {})
  }
  await app.tenancy.run('A', async ({ usage }) => {
    await t.rejects(usage.add('emails'), code('LIMITS_FAILED'))
    fail = () => ({})
    t.equal(await usage.add('emails'), 1)
  })
})

t.test('a function that needs its own result fails, and does not call itself without end', async (t) => {
  let calls = 0
  const { app, read } = await withLimits(t, async ({ id }) => {
    calls++
    if (id === 'B') await sleep(1)
    return await app.tenancy.run(id, async ({ usage }) => ({ connections: await usage.add('lookups') }))
  }, { timeout: 50 })
  t.strictSame([await outcome(read('A')), await outcome(read('B'))], ['LIMITS_FAILED', 'LIMITS_FAILED'])
  await sleep(120)
  t.equal(calls, 2)
})

t.test('whatever means no limit is left out', async (t) => {
  const none = { connections: Infinity, statementTimeout: null, jobConcurrency: undefined, quotas: null }
  t.strictSame(parsePlan({ ...none, storageBytes: 0 }), { storageBytes: 0 })
  t.strictSame(
    parsePlan({ quotas: { a: null, b: { max: Infinity, per: 'day' }, c: { max: 0, per: null } } }),
    { quotas: { b: { max: Number.MAX_SAFE_INTEGER, per: 'day' }, c: { max: 0 } } }
  )
  t.strictSame(await (await withLimits(t, undefined)).read('A'), {})
})

t.test('any plan is refused, or has only whole numbers in range', async (t) => {
  const value = fc.oneof(fc.anything(), fc.double(), fc.integer({ min: -2, max: 3 }))
  const plan = fc.record({ connections: value, statementTimeout: value, jobConcurrency: value }, { requiredKeys: [] })
  const accepted = fc.sample(plan, { seed: 18, numRuns: 2000 }).flatMap((each) => {
    try {
      return Object.entries(parsePlan(each))
    } catch (error) {
      if (error.code === 'FST_TENANCY_BAD_OPTION') return []
      throw error
    }
  })
  t.ok(accepted.length > 50)
  const isInRange = ([name, limit]) => Number.isSafeInteger(limit) && limit >= (name === 'statementTimeout' ? 0 : 1)
  t.strictSame(accepted.filter((entry) => !isInRange(entry)), [])
})

t.test('a request after a change of plan does not inherit the failure of an earlier call', async (t) => {
  const { open, opened } = gate()
  let calls = 0
  const { app } = await startService(t, {
    async limits () {
      if (++calls > 1) return {}
      await opened
      throw new Error('No plan')
    }
  })
  const outcomes = [outcome(app.add('A', 'emails'))]
  await until(() => calls === 1)
  await app.setPlan('A', {})
  outcomes.push(outcome(app.add('A', 'emails')))
  await sleep(20)
  open()
  t.strictSame(await Promise.all(outcomes), ['LIMITS_FAILED', 'ok'])
})
