import fc from 'fast-check'
import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { ask, code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { domainsApp, holdAnswers, HOST, TARGET, TXT_NAME } from './setup.js'

const txt = (value, name = TXT_NAME) => ({ type: 'TXT', name, value })

t.test('a pending domain is not served, is in no link and is no change to the tenant', async (t) => {
  const { app, domains, tenants, events } = await domainsApp(t)
  const before = await tenants.get('A')
  const requested = await domains.request('A', HOST)
  hasFields(t, requested, { host: HOST, status: 'pending', reason: /not been checked/, checkedAt: null })
  t.match(requested.records[0].value, /^domain-verification=[0-9a-f]{32}$/)
  t.strictSame(requested.records, [txt(requested.records[0].value), { type: 'CNAME', name: HOST, value: TARGET }])
  t.strictSame(await domains.list('A'), [requested])
  t.strictSame(await domains.list('B'), [])
  t.equal(await ask(app, HOST), '404 NOT_FOUND')
  t.equal(await tenants.findByDomain(HOST), null)
  t.equal(await app.tenancy.run('A', ({ url }) => url('/')), 'https://a.app.test/')
  t.strictSame((await tenants.list())[0], before)
  t.strictSame(events, [])
})

t.test('the TXT record adds the domain, once', async (t) => {
  const { app, domains, events, connect } = await domainsApp(t)
  t.equal(await ask(app, HOST), '404 NOT_FOUND')
  const verified = { host: HOST, status: 'verified', reason: null, pointsHere: true, warning: null, expiresAt: null }
  hasFields(t, await connect('A'), verified)
  t.equal(await ask(app, HOST), 'A')
  t.equal(await app.tenancy.run('A', ({ url }) => url('/')), `https://${HOST}/`)
  hasFields(t, await domains.verify('A', HOST), verified)
  hasFields(t, await domains.request('A', HOST), verified)
  t.strictSame(events, ['updated A', `domainVerified A ${HOST}`])
})

t.test("a squatter blocks nobody, and gains nothing from the owner's records", async (t) => {
  const { app, dns, domains, tenants } = await domainsApp(t)
  await domains.request('B', HOST)
  await domains.request('B', 'other.example')
  dns.add(...(await domains.request('A', HOST)).records)
  hasFields(t, await domains.verify('B', HOST), { status: 'pending', reason: /made for another account/ })
  t.equal(await ask(app, HOST), '404 NOT_FOUND')
  t.equal((await domains.verify('A', HOST)).status, 'verified')
  t.equal((await domains.verify('B', HOST)).status, 'pending')
  t.equal(await domains.remove('B', HOST), true)
  t.equal(await domains.remove('B', HOST), false)
  t.equal(await ask(app, HOST), 'A')
  await tenants.addDomain('A', 'other.example')
  t.equal(await ask(app, 'other.example'), 'A')
})

t.test('a TXT value is good for one tenant, domain, namespace and incarnation', async (t) => {
  const { dns, domains, tenants } = await domainsApp(t)
  const [{ value }] = (await domains.request('A', HOST)).records
  await domains.request('A', 'www.acme.example')
  dns.add(txt(value), txt(value, '_domain-verification.www.acme.example'))
  t.equal((await domains.verify('A', 'www.acme.example')).status, 'pending')

  await domains.remove('A', HOST)
  t.equal((await domains.request('A', HOST)).records[0].value, value, 'asking again keeps it')

  await tenants.delete('A')
  await tenants.purge('A', { releaseId: true })
  await tenants.create({ id: 'A' })
  t.strictSame(await domains.list('A'), [])
  await domains.request('A', HOST)
  t.equal((await domains.verify('A', HOST)).status, 'pending')
})

t.test('a domain that another tenant has is not taken from it, and is added once it is free', async (t) => {
  const { app, domains, connect } = await domainsApp(t)
  await connect('A')
  const { status, reason } = await connect('B')
  t.equal(status, 'pending')
  t.equal(reason, `The TXT record is right. Another account is using ${HOST}. It must be removed there first.`)
  t.equal(await ask(app, HOST), 'A')
  t.equal(await domains.remove('A', HOST), true)
  t.equal(await ask(app, HOST), '404 NOT_FOUND')
  t.equal((await domains.verify('B', HOST)).status, 'verified')
  t.equal(await ask(app, HOST), 'B')
})

t.test('verify says what it found instead', async (t) => {
  const { dns, domains } = await domainsApp(t)
  const [{ value }, cname] = (await domains.request('A', HOST)).records
  async function findReason (...records) {
    dns.add(...records)
    const { status, reason } = await domains.verify('A', HOST)
    t.equal(status, 'pending')
    t.equal((await domains.list('A'))[0].reason, reason)
    for (const { name } of records) dns.remove(name)
    return reason
  }
  t.match(await findReason(), `There is no TXT record at ${TXT_NAME}.`)
  t.match(await findReason(cname), 'There is no TXT record', 'pointing at the app proves nothing')
  t.match(await findReason({ ...cname, name: TXT_NAME }), 'There is no TXT record')
  t.match(await findReason(txt('hello')), `is "hello", but must be "${value}"`)
  for (const near of [value.slice(0, -1), `${value}0`, `x ${value}`, value.split('=')[1], '']) {
    t.match(await findReason(txt(near)), 'but must be', near)
  }
  t.match(await findReason(...[...'edcba'].map((text) => txt(text))), 'is "a", "b", "c" and 2 more, but')
  const escaped = await findReason(txt(`\x1b[2J\n${'x'.repeat(200)}`))
  t.match(escaped, '"\\u{1b}[2J\\u{a}xxx')
  t.ok(escaped.length < 330)
  t.equal(await findReason(txt(value, HOST)), `The TXT record is at ${HOST}, but must be at ${TXT_NAME}.`)
  t.match(await findReason(txt(value, `${TXT_NAME}.acme.example`)), 'enter only _domain-verification.shop as the name')
})

t.test('a TXT record counts in pieces, with quotes, spaces or capitals, among others and behind an alias', async (t) => {
  const { dns, domains } = await domainsApp(t)
  const forms = [
    (value) => [txt([value.slice(0, 9), value.slice(9)])],
    (value) => [txt(` "${value}" `)],
    (value) => [txt(value.toUpperCase())],
    (value) => [txt('v=spf1 -all'), txt(value), txt('other')],
    (value) => [{ type: 'CNAME', name: TXT_NAME, value: 'proofs.example' }, txt(value, 'proofs.example')]
  ]
  for (const toRecords of forms) {
    dns.add(...toRecords((await domains.request('A', HOST)).records[0].value))
    t.equal((await domains.verify('A', HOST)).status, 'verified', String(toRecords))
    await domains.remove('A', HOST)
    dns.remove(TXT_NAME)
  }
})

t.test('a failure of DNS is reported as one, and not as a missing record', async (t) => {
  const { dns, domains } = await domainsApp(t)
  dns.add(...(await domains.request('A', HOST)).records)
  for (const [fault, name] of [['servfail', 'ESERVFAIL'], ['refused', 'EREFUSED'], ['silence', 'ETIMEOUT']]) {
    dns.intercept = () => fault
    hasFields(t, await domains.verify('A', HOST), { status: 'pending', reason: new RegExp(`no answer.*${name}`) })
  }
  dns.intercept = undefined
  t.equal((await domains.verify('A', HOST)).status, 'verified')
})

t.test('an apex gets address records, whether its name or its SOA record shows it', async (t) => {
  const { dns, domains, connect } = await domainsApp(t)
  const findRecords = async (host) => (await domains.request('A', host)).records.slice(1)
  dns.add(
    { type: 'SOA', name: 'acme.city.example', value: 'ns.example' },
    { type: 'CNAME', name: 'www.acme.city.example', value: 'acme.city.example' }
  )
  for (const name of ['acme.example', 'acme.co.uk', 'acme.city.example']) {
    t.strictSame(await findRecords(name), [
      { type: 'A', name, value: '192.0.2.10' },
      { type: 'AAAA', name, value: '2001:db8::10' }
    ])
  }
  t.equal((await findRecords('www.acme.city.example'))[0].type, 'CNAME', 'an alias of an apex is none')
  hasFields(t, await connect('A', 'acme.example'), { status: 'verified', pointsHere: true })

  dns.intercept = () => 'servfail'
  t.strictSame(await findRecords('new.example'), [{ type: 'ALIAS', name: 'new.example', value: TARGET }])
  t.equal((await findRecords('acme.city.example'))[0].type, 'A', 'what was known is kept')
  t.equal((await findRecords('shop.new.example'))[0].type, 'CNAME')
  dns.intercept = undefined
  t.equal((await domains.verify('A', 'new.example')).records[1].type, 'A', 'a check finds the addresses')
})

t.test('the option addresses replaces those of the target', async (t) => {
  const { dns, domains } = await domainsApp(t, { addresses: [' 198.51.100.7 ', '2001:DB8:0:0::7'] })
  const { records } = await domains.request('A', 'acme.example')
  t.strictSame(records.slice(1).map(({ type, value }) => `${type} ${value}`), ['A 198.51.100.7', 'AAAA 2001:db8::7'])
  t.strictSame(dns.queries, [])
  dns.add(records[0], records[2])
  t.equal((await domains.verify('A', 'acme.example')).pointsHere, true)
})

t.test('a verified domain says where it points', async (t) => {
  const { dns, domains } = await domainsApp(t)
  dns.add((await domains.request('A', HOST)).records[0])
  async function check (...records) {
    dns.remove(HOST)
    dns.add(...records)
    const { status, pointsHere, warning } = await domains.verify('A', HOST)
    t.equal(status, 'verified')
    return `${pointsHere} ${warning}`
  }
  const alias = (value, name = HOST) => ({ type: 'CNAME', name, value })
  const address = (value, name = HOST) => ({ type: 'A', name, value })
  t.match(await check(), `false ${HOST} points nowhere, but must point at ${TARGET}.`)
  t.match(await check(address('203.0.113.1')), `false ${HOST} points at 203.0.113.1, but`)
  t.match(await check(alias('old.example'), address('203.0.113.1', 'old.example')), /^false .* at "old.example", but/)
  t.equal(await check(alias(TARGET.toUpperCase())), 'true null')
  t.equal(await check(alias('hop.example'), alias(TARGET, 'hop.example')), 'true null')
  t.equal(await check(address('192.0.2.10')), 'true null')
  t.match(await check(alias(HOST)), /^true DNS gave no answer/, 'a loop of aliases ends')
  dns.remove(TARGET)
  t.match(await check(address('192.0.2.10')), /^true .* has no address/, "a fault in the app's own DNS is no verdict")
})

t.test('with requirePointing, a domain stays pending until it also points at the app', async (t) => {
  const { app, dns, domains } = await domainsApp(t, { requirePointing: true })
  const [proof, cname] = (await domains.request('A', HOST)).records
  dns.add(proof)
  hasFields(t, await domains.verify('A', HOST), { status: 'pending', reason: /^The TXT record is right.*nowhere/ })
  dns.add(cname)
  dns.intercept = (name) => name === HOST && 'servfail'
  hasFields(t, await domains.verify('A', HOST), { status: 'pending', reason: /no answer/ })
  t.equal(await ask(app, HOST), '404 NOT_FOUND')
  dns.intercept = undefined
  t.equal((await domains.verify('A', HOST)).status, 'verified')
})

t.test('a check that is under way adds nothing to a tenant that has changed meanwhile', async (t) => {
  const changes = {
    NOT_FOUND: [
      async ({ domains }) => await domains.remove('A', HOST),
      async ({ domains, tenants }) => {
        await tenants.delete('A')
        await tenants.purge('A', { releaseId: true })
        await tenants.create({ id: 'A' })
        await domains.request('A', HOST)
      }
    ],
    CONFLICT: [async ({ tenants }) => await tenants.delete('A')]
  }
  for (const [name, change] of Object.entries(changes).flatMap(([name, list]) => list.map((each) => [name, each]))) {
    const made = await domainsApp(t)
    made.dns.add(...(await made.domains.request('A', HOST)).records)
    const { asked, release } = holdAnswers(made.dns, (name) => name === TXT_NAME)
    const verifying = made.domains.verify('A', HOST)
    await asked
    await change(made)
    release()
    await t.rejects(verifying, code(name))
    t.equal(await made.tenants.findByDomain(HOST), null)
  }
})

t.test('a domain is never added without an updated event, even if it is requested again during a check', async (t) => {
  const inner = memoryStore()
  const store = { ...inner }
  const { dns, domains, tenants, events } = await domainsApp(t, { autoRecheck: false }, { core: { store } })
  dns.add(...(await domains.request('A', HOST)).records)
  store.update = async (...args) => {
    store.update = inner.update
    await domains.remove('A', HOST)
    const record = await inner.update(...args)
    await domains.request('A', HOST)
    return record
  }
  await t.rejects(domains.verify('A', HOST), code('NOT_FOUND'))
  t.strictSame([(await tenants.get('A')).domains, events], [[], []])
})

t.test('a check of a verified domain does not approve a request that replaces it', async (t) => {
  const { dns, domains, tenants } = await domainsApp(t)
  await tenants.addDomain('A', HOST)
  dns.add({ type: 'CNAME', name: HOST, value: TARGET })
  const { asked, release } = holdAnswers(dns)
  const verifying = domains.verify('A', HOST)
  await asked
  dns.intercept = undefined
  await domains.remove('A', HOST)
  await domains.request('A', HOST)
  release()
  await t.rejects(verifying, code('NOT_FOUND'))
  t.equal((await domains.list('A'))[0].status, 'pending')
})

t.test("the tenant's own list of domains decides what is verified", async (t) => {
  const { domains, tenants, connect } = await domainsApp(t)
  const list = async () => (await domains.list('A')).map(({ host, status }) => `${host} ${status}`)
  await connect('A')
  await domains.request('A', 'later.example')
  await domains.request('A', 'trusted.example')
  await tenants.update('A', { domains: ['trusted.example', HOST, 'x.a.app.test'] })
  t.strictSame(await list(), [
    'trusted.example verified', `${HOST} verified`, 'x.a.app.test verified', 'later.example pending'
  ])
  hasFields(t, await domains.verify('A', 'x.a.app.test'), { status: 'verified', records: [], checkedAt: null })
  await tenants.update('A', { domains: [] })
  await t.rejects(domains.verify('A', HOST), code('NOT_FOUND'), 'a removed domain does not come back')
  t.strictSame((await domains.recheck()).filter(({ host }) => host === HOST), [])
})

t.test('a domain as people type it is the same domain', async (t) => {
  const { dns, domains } = await domainsApp(t)
  dns.add(...(await domains.request('A', ' HTTPS://Bücher.Example./ ')).records)
  hasFields(t, await domains.verify(' A ', 'BÜCHER.example\r\n'), { host: 'xn--bcher-kva.example', status: 'verified' })
  t.equal(await domains.remove('A', 'bücher.example:443'), true)

  const label = fc.stringMatching(/^[a-z][a-z0-9]{0,12}$/)
  const host = fc.array(label, { minLength: 1, maxLength: 4 }).map((labels) => `${labels.join('.')}.example`)
  await fc.assert(fc.asyncProperty(host, host, async (first, second) => {
    const [a, typed, b] = [
      await domains.request('A', first),
      await domains.request('A', ` ${first.toUpperCase()}. `),
      await domains.request('B', second)
    ]
    await domains.remove('A', first)
    await domains.remove('B', second)
    return a.records[0].value === typed.records[0].value && a.records[0].value !== b.records[0].value &&
      a.records.every(({ name }) => name.endsWith(first))
  }), { seed: 1, numRuns: 60 })
})

t.test('what cannot be requested is refused before DNS is asked', async (t) => {
  const { dns, domains, tenants } = await domainsApp(t, { target: 'edge.example' })
  const long = `${`${'a'.repeat(60)}.`.repeat(3)}${'b'.repeat(45)}.example`
  const hosts = [
    'app.test', 'www.app.test', 'B.App.Test', 'x.free.app.test', 'edge.example', 'com', '192.0.2.1', '[::1]', '', null,
    '*.acme.example', 'acme.example/shop', 'a b.example', 'xn--a.example', long
  ]
  for (const host of hosts) await t.rejects(domains.request('A', host), code('INVALID'), String(host))
  await t.rejects(domains.verify('A', HOST), { ...code('NOT_FOUND'), message: /has not been requested/ })
  await tenants.delete('B')
  await t.rejects(domains.request('B', HOST), { ...code('CONFLICT'), message: /Restore it/ })
  await tenants.purge('B')
  for (const method of ['request', 'verify', 'list', 'remove']) {
    for (const id of ['B', 'nobody']) await t.rejects(domains[method](id, HOST), code('NOT_FOUND'), `${method} ${id}`)
  }
  t.strictSame(dns.queries, [])
})

t.test('a tenant has at most 20 pending domains, and a full tenant keeps its request', async (t) => {
  const { domains, tenants, connect } = await domainsApp(t)
  const outcomes = await Promise.allSettled(Array.from({ length: 25 }, (_, n) => domains.request('A', `d${n}.example`)))
  t.equal(outcomes.filter(({ reason }) => reason?.code === 'FST_TENANCY_INVALID').length, 5)
  const pending = await domains.list('A')
  t.equal(pending.length, 20)
  await t.resolves(domains.request('A', pending[0].host))

  await tenants.update('B', { domains: Array.from({ length: 100 }, (_, n) => `b${n}.example`) })
  hasFields(t, await connect('B'), { status: 'pending', reason: /is right.*at most 100 domains/ })
})
