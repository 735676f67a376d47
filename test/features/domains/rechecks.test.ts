import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { errors, memoryStore } from '../../../plugins/tenancy.js'
import { ask, code, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { domainsApp, holdAnswers, HOST, TARGET, TXT_NAME, useClock } from './setup.js'

const MINUTE = 60_000
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR
const MANUAL = { autoRecheck: false }
const QUICK = { minRecheckDelay: 10, maxRecheckDelay: 40 }
const cname = { type: 'CNAME', name: HOST, value: TARGET }

t.test('the wait between rechecks doubles up to the limit, and verify restarts it', async (t) => {
  const clock = useClock(t)
  const { domains } = await domainsApp(t, MANUAL)
  await domains.request('A', HOST)
  async function assertWait (ms) {
    clock.advance(ms - 1)
    t.strictSame(await domains.recheck(), [], `not before ${ms}`)
    clock.advance(1)
    hasFields(t, await domains.recheck(), [{ tenantId: 'A', host: HOST, status: 'pending', problem: /no TXT/ }])
  }
  for (const minutes of [0.5, 1, 2, 4, 8, 16, 32, 60, 60]) await assertWait(minutes * MINUTE)
  await domains.verify('A', HOST)
  for (const minutes of [0.5, 1]) await assertWait(minutes * MINUTE)
})

t.test('a pending domain expires after a last check, and a new request has the same records', async (t) => {
  const clock = useClock(t)
  const { dns, domains, events } = await domainsApp(t, MANUAL)
  const { records, expiresAt } = await domains.request('A', HOST)
  t.equal(Date.parse(expiresAt), clock.time + 7 * DAY)
  clock.advance(7 * DAY - 1)
  t.equal((await domains.recheck())[0].status, 'pending')
  clock.advance(1)
  hasFields(t, await domains.recheck(), [{ status: 'expired', problem: /no TXT/ }])
  t.strictSame(await domains.list('A'), [])
  t.strictSame(events, [`domainExpired A ${HOST}`])

  dns.add(...records)
  await t.rejects(domains.verify('A', HOST), code('NOT_FOUND'))
  t.strictSame((await domains.request('A', HOST)).records, records)
  t.equal((await domains.verify('A', HOST)).status, 'verified')
})

t.test('asking again postpones the expiry, and verify reports an expiry', async (t) => {
  const clock = useClock(t)
  const { domains } = await domainsApp(t, { ...MANUAL, expireAfter: DAY })
  await domains.request('A', HOST)
  clock.advance(DAY - 1)
  await domains.request('A', HOST)
  clock.advance(DAY - 1)
  t.equal((await domains.verify('A', HOST)).status, 'pending')
  clock.advance(1)
  await t.rejects(domains.verify('A', HOST), { ...code('NOT_FOUND'), message: /has expired. There is no TXT/ })
})

t.test('a failure of DNS does not expire a domain until twice its time has passed', async (t) => {
  const clock = useClock(t)
  const { dns, domains, events } = await domainsApp(t, MANUAL)
  dns.add(...(await domains.request('A', HOST)).records)
  dns.add(...(await domains.request('B', 'lame.example')).records)
  dns.intercept = () => 'servfail'
  clock.advance(8 * DAY)
  t.strictSame((await domains.recheck()).map(({ status }) => status), ['pending', 'pending'])

  dns.intercept = (name) => name.endsWith('lame.example') && 'servfail'
  clock.advance(HOUR)
  await domains.recheck()
  t.equal((await domains.list('A'))[0].status, 'verified')

  clock.advance(6 * DAY)
  dns.intercept = undefined
  t.strictSame(await domains.list('B'), [])
  await t.rejects(domains.verify('B', 'lame.example'), code('NOT_FOUND'))
  await domains.recheck()
  t.strictSame(events, ['updated A', `domainVerified A ${HOST}`, 'domainExpired B lame.example'])
})

t.test('a verified domain that stops pointing at the app raises one event, and is still served', async (t) => {
  const clock = useClock(t)
  const { app, dns, domains, events, connect } = await domainsApp(t, MANUAL)
  const problems = []
  app.tenancy.on('domainDisconnected', ({ problem }) => { problems.push([problem, app.tenancy.current]) })
  await connect('A')
  async function recheck () {
    events.length = 0
    clock.advance(HOUR)
    t.equal((await domains.recheck()).length, 1)
    return [(await domains.list('A'))[0].pointsHere, ...events]
  }
  dns.remove(TXT_NAME)
  t.strictSame(await recheck(), [true], 'the TXT record may be removed')
  dns.intercept = () => 'servfail'
  t.strictSame(await recheck(), [true], 'a failure is no verdict')
  dns.intercept = undefined
  dns.remove(HOST)
  dns.add({ type: 'A', name: HOST, value: '203.0.113.1' })
  t.strictSame(await recheck(), [false, `domainDisconnected A ${HOST}`])
  hasFields(t, problems, [[/points at 203.0.113.1/, null]])
  t.strictSame(await recheck(), [false])
  t.equal(await ask(app, HOST), 'A')
  dns.intercept = () => 'servfail'
  t.strictSame(await recheck(), [false])
  dns.intercept = undefined
  dns.remove(HOST)
  dns.add(cname)
  t.strictSame(await recheck(), [true, `domainReconnected A ${HOST}`])
  clock.advance(HOUR - 1)
  t.strictSame(await domains.recheck(), [])
})

t.test('domains from addDomain are watched too, and one that never pointed here raises nothing', async (t) => {
  const clock = useClock(t)
  const { dns, domains, tenants, events } = await domainsApp(t, MANUAL)
  await tenants.update('A', { domains: [HOST, 'behind-cdn.example', 'x.a.app.test'] })
  dns.add(cname)
  t.strictSame((await domains.recheck()).map(({ host }) => host), [HOST, 'behind-cdn.example'])
  dns.remove(HOST)
  clock.advance(HOUR)
  await domains.recheck()
  t.strictSame(events, ['updated A', `domainDisconnected A ${HOST}`])
})

t.test('a slow check does not undo a later one', async (t) => {
  const clock = useClock(t)
  const { dns, domains, events, connect } = await domainsApp(t, MANUAL)
  await connect('A')
  dns.remove(HOST)
  const { asked, release } = holdAnswers(dns, (_name, type) => type === 'A')
  const slow = domains.verify('A', HOST)
  await asked
  dns.add(cname)
  clock.advance(1)
  await domains.verify('A', HOST)
  release()
  t.equal((await slow).pointsHere, true)
  t.equal(events.length, 2)
})

t.test('a deleted tenant is not rechecked until it is restored, and a suspended one is', async (t) => {
  const clock = useClock(t)
  const { dns, domains, tenants } = await domainsApp(t, MANUAL)
  for (const id of ['A', 'B']) dns.add(...(await domains.request(id, `${id}.example`)).records)
  await tenants.delete('A')
  await tenants.suspend('B')
  clock.advance(MINUTE)
  hasFields(t, await domains.recheck(), [{ tenantId: 'B', status: 'verified' }])
  await tenants.restore('A')
  hasFields(t, await domains.recheck(), [{ tenantId: 'A', status: 'verified' }])
})

t.test('a process rechecks by itself, with no tenant, until the domain is verified and after', async (t) => {
  const { app, dns, domains, events } = await domainsApp(t, QUICK)
  const { records } = await app.tenancy.run('B', async () => await domains.request('A', HOST))
  await until(() => dns.queries.filter(({ name }) => name === TXT_NAME).length >= 3)
  dns.add(records[1], records[0])
  await until(() => events.length === 2)
  t.equal(await ask(app, HOST), 'A')
  dns.remove(HOST)
  await until(() => events.length === 3)
  t.strictSame(events, ['updated A', `domainVerified A ${HOST}`, `domainDisconnected A ${HOST}`])
})

t.test('a process takes over the requests of one that has stopped, also after an outage of the store', async (t) => {
  const inner = memoryStore()
  let failures = 0
  const failing = (method) => async (...args) => {
    if (failures-- > 0) throw new Error('down')
    return await inner[method](...args)
  }
  const core = { store: { ...inner, list: failing('list'), update: failing('update') } }
  const first = await domainsApp(t, { ...QUICK, ...MANUAL }, { core })
  first.dns.add(...(await first.domains.request('A', HOST)).records)
  await sleep(100)
  t.equal((await first.domains.list('A'))[0].checkedAt, null, 'autoRecheck is off')
  await first.app.close()

  failures = 3
  const second = await domainsApp(t, QUICK, { core, dns: first.dns, seed: false })
  await until(() => second.events.includes(`domainVerified A ${HOST}`))
  t.equal(await ask(second.app, HOST), 'A')
})

t.test('a domain whose check was cut off is checked by another process a minute later', async (t) => {
  const clock = useClock(t)
  const core = { store: memoryStore() }
  const first = await domainsApp(t, MANUAL, { core })
  const second = await domainsApp(t, MANUAL, { core, dns: first.dns, seed: false })
  first.dns.add(...(await first.domains.request('A', HOST)).records)
  clock.advance(MINUTE)
  const { asked, release } = holdAnswers(first.dns)
  const stalled = first.domains.recheck()
  await asked
  first.dns.intercept = undefined
  t.strictSame(await second.domains.recheck(), [])
  clock.advance(MINUTE)
  hasFields(t, await second.domains.recheck(), [{ status: 'verified' }])
  release()
  await stalled
  t.strictSame(first.events, [])
})

t.test('a store that cannot list gets a warning, and its domains are rechecked once they are used', async (t) => {
  const core = { store: { ...memoryStore(), list: undefined } }
  const first = await domainsApp(t, { ...QUICK, ...MANUAL }, { core })
  first.dns.add(...(await first.domains.request('A', HOST)).records)
  const lines = []
  const server = { logger: { level: 'warn', stream: { write: (line) => lines.push(line) } } }
  const second = await domainsApp(t, QUICK, { core, dns: first.dns, seed: false, server })
  hasFields(t, lines, [/cannot list tenants/])
  await t.rejects(second.domains.recheck(), code('UNSUPPORTED'))
  await second.domains.list('A')
  await until(() => second.events.includes(`domainVerified A ${HOST}`))
})

t.test('states in a newer format are left alone, and do not stop the other tenants', async (t) => {
  const store = memoryStore()
  const clock = useClock(t)
  const { dns, domains } = await domainsApp(t, MANUAL, { core: { store } })
  dns.add(...(await domains.request('B', HOST)).records)
  const newer = await store.update('A', (record) => ({ ...record, bookkeeping: { v: 1, domains: { v: 2 } } }))
  for (const method of ['request', 'verify', 'list', 'remove']) {
    await t.rejects(domains[method]('A', HOST), { ...code('UNSUPPORTED'), message: /Upgrade/ })
  }
  clock.advance(MINUTE)
  const error = await domains.recheck().catch((error) => error)
  t.strictSame([error.code, error.failures.map(({ tenantId }) => tenantId)], ['FST_TENANCY_EACH_FAILED', ['A']])
  t.equal(error.results[0].value.status, 'verified')
  t.strictSame(await store.find({ by: 'id', value: 'A' }), newer)
})

t.test('closing the app ends a recheck that waits for DNS, and stores no result of it', async (t) => {
  const store = memoryStore()
  const { app, dns, domains } = await domainsApp(t, QUICK, { core: { store } })
  await domains.request('A', 'acme.example')
  dns.queries.length = 0
  dns.intercept = () => 'silence'
  await until(() => dns.queries.length > 0)
  await app.close()
  t.equal((await store.find({ by: 'id', value: 'A' })).bookkeeping.domains.states[0].checkedAt, null)
  await t.rejects(domains.list('A'), code('CLOSED'))
})

t.test('an aborted recheck starts no check', async (t) => {
  const { domains, tenants } = await domainsApp(t, MANUAL)
  await tenants.addDomain('A', HOST)
  t.strictSame(await domains.recheck({ signal: AbortSignal.abort() }), [])
  t.equal((await domains.recheck()).length, 1)
})

t.test('a tenant whose DNS is slow holds up neither the scans nor the other tenants', async (t) => {
  const { dns, domains, tenants, events } = await domainsApp(t, QUICK)
  const { asked, release } = holdAnswers(dns, (name) => name.endsWith('slow.example'))
  await tenants.update('B', { domains: Array.from({ length: 30 }, (_, index) => `n${index}.slow.example`) })
  await asked
  await tenants.addDomain('A', 'scanned.example')
  dns.add(...(await domains.request('A', HOST)).records)
  await until(async () => {
    await domains.list('B')
    return events.includes(`domainVerified A ${HOST}`) && dns.queries.some(({ name }) => name === 'scanned.example')
  })
  t.equal(dns.queries.filter(({ name }) => name.endsWith('slow.example')).length, 1)
  release()
})

t.test('tenants take turns, so that many domains of some do not delay the one domain of another', async (t) => {
  const { dns, tenants } = await domainsApp(t, { minRecheckDelay: 1000 }, { seed: false })
  const ids = Array.from({ length: 16 }, (_, index) => `t${index}`)
  await Promise.all([
    ...ids.map((id) => tenants.create({ id, domains: [1, 2, 3].map((turn) => `turn${turn}.${id}.example`) })),
    tenants.create({ id: 'z', domains: [HOST] })
  ])
  const listAsked = () => dns.queries.filter(({ type }) => type === 'CNAME').map(({ name }) => name)
  await until(() => listAsked().length >= 49)
  t.ok(listAsked().indexOf(HOST) < listAsked().findIndex((name) => name.startsWith('turn3')))
})

t.test('a recheck checks a domain once, even if the clock is set back meanwhile', async (t) => {
  const clock = useClock(t)
  const { dns, domains, tenants } = await domainsApp(t, MANUAL)
  await tenants.addDomain('A', HOST)
  dns.intercept = () => { if (dns.queries.length === 1) clock.advance(-DAY) }
  t.equal((await domains.recheck({ signal: AbortSignal.timeout(3000) })).length, 1)
})

t.test('a store that drops the bookkeeping is an error, and not an endless recheck', async (t) => {
  const inner = memoryStore()
  const update = (id, change, notice) => inner.update(id, (record) => ({ ...change(record), bookkeeping: {} }), notice)
  const store = { ...inner }
  const { domains, tenants } = await domainsApp(t, MANUAL, { core: { store } })
  store.update = update
  await tenants.addDomain('A', HOST)
  const expected = { ...code('UNSUPPORTED'), message: /bookkeeping/ }
  const error = await domains.recheck({ signal: AbortSignal.timeout(3000) }).catch((error) => error)
  hasFields(t, error.failures, [{ error: expected }])
  await t.rejects(domains.request('B', 'b.example'), expected)
})

t.test("a store's own error is not shown to the customer, expires nothing and loses no result", async (t) => {
  const clock = useClock(t)
  const inner = memoryStore()
  let isBroken = true
  const update = (id, change, notice) => inner.update(id, (record) => {
    const next = change(record)
    if (isBroken && next.domains.includes(HOST)) throw new errors.FST_TENANCY_INVALID('column too short')
    return next
  }, notice)
  const { dns, domains } = await domainsApp(t, MANUAL, { core: { store: { ...inner, update } } })
  for (const host of ['first.example', HOST]) dns.add(...(await domains.request('A', host)).records)
  clock.advance(7 * DAY)
  const { failures, results } = await domains.recheck().catch((error) => error)
  hasFields(t, failures, [{ tenantId: 'A', error: { message: 'column too short' } }])
  hasFields(t, results, [{ value: { host: 'first.example', status: 'verified' } }])
  t.notMatch((await domains.list('A'))[1].reason, /column/)
  isBroken = false
  t.equal((await domains.verify('A', HOST)).status, 'verified')
})

t.test('a request that drops an overdue domain emits its expiry, once', async (t) => {
  const clock = useClock(t)
  const { domains, events } = await domainsApp(t, MANUAL)
  await domains.request('A', 'old.example')
  clock.advance(14 * DAY)
  await domains.request('A', HOST)
  await domains.recheck()
  t.strictSame(events, ['domainExpired A old.example'])
})

t.test('a domain that the registry adds and removes leaves no request and no findings behind', async (t) => {
  const clock = useClock(t)
  const { dns, domains, tenants, events, connect } = await domainsApp(t, MANUAL)
  dns.add(...(await domains.request('A', 'trusted.example')).records)
  await tenants.addDomain('A', 'trusted.example')
  await tenants.removeDomain('A', 'trusted.example')
  await connect('B')
  await tenants.removeDomain('B', HOST)
  dns.remove(HOST)
  clock.advance(DAY)
  await tenants.addDomain('B', HOST)
  events.length = 0
  await domains.recheck()
  t.strictSame([await domains.list('A'), events], [[], []])
})

t.test('slow scans have a pause between them, and none starts after the app has closed', async (t) => {
  const inner = memoryStore()
  const scans = []
  async function list (page) {
    const scan = { startedAt: Date.now(), endedAt: Infinity }
    scans.push(scan)
    await sleep(2 * QUICK.maxRecheckDelay)
    scan.endedAt = Date.now()
    return await inner.list(page)
  }
  const { app } = await domainsApp(t, QUICK, { core: { store: { ...inner, list } } })
  await until(() => scans.length >= 2)
  await app.close()
  const count = scans.length
  t.ok(scans[1].startedAt - scans[0].endedAt >= QUICK.maxRecheckDelay)
  await sleep(3 * QUICK.maxRecheckDelay)
  t.equal(scans.length, count)
})

t.test('a pending domain that the app has made central is not added', async (t) => {
  const store = memoryStore()
  const { dns, domains } = await domainsApp(t, MANUAL, { core: { store } })
  dns.add(...(await domains.request('A', HOST)).records)
  const later = await domainsApp(t, MANUAL, { core: { store, centralDomains: ['acme.example'] }, dns, seed: false })
  hasFields(t, await later.domains.verify('A', HOST), { status: 'pending', reason: /belongs to this service/ })
})

t.test('a process checks at most eight domains at once', async (t) => {
  const { dns, tenants } = await domainsApp(t, QUICK)
  const { release } = holdAnswers(dns)
  for (let n = 0; n < 20; n++) await tenants.create({ id: `t${n}`, domains: [`shop.t${n}.example`] })
  await until(() => dns.queries.length >= 8)
  await sleep(3 * QUICK.maxRecheckDelay)
  t.equal(dns.queries.length, 8)
  release()
})

t.test("of a tenant's domains, the one that has been due for the longest is checked first", async (t) => {
  const clock = useClock(t)
  const { domains, connect } = await domainsApp(t, MANUAL)
  await connect('A')
  await domains.request('A', 'pending.example')
  clock.advance(HOUR)
  t.strictSame((await domains.recheck()).map(({ host }) => host), ['pending.example', HOST])
})
