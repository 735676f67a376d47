import tenantDomains from '../../../plugins/domains.js'
import { buildApp, gate, whoami } from '../../helpers/app.js'
import { testDns } from '../../helpers/dns.js'

export const TARGET = 'domains.app.test'
export const HOST = 'shop.acme.example'
export const TXT_NAME = `_domain-verification.${HOST}`
const EVENTS = ['domainVerified', 'domainExpired', 'domainDisconnected', 'domainReconnected', 'updated'] as const

/** A DNS server in which the target has an address of each family. */
export async function targetDns (t) {
  const dns = await testDns(t)
  dns.add({ type: 'A', name: TARGET, value: '192.0.2.10' }, { type: 'AAAA', name: TARGET, value: '2001:db8::10' })
  return dns
}

/** An app with the domains plugin and the tenants A and B. `events` has a line for each event of this process. */
export async function domainsApp (t, options = {}, { dns = undefined, seed = true, core = {}, server = {} } = {}) {
  dns ??= await targetDns(t)
  const app = await buildApp(t, core, { seed: false, server })
  await app.register(tenantDomains, { target: TARGET, resolver: dns.createResolver(), ...options })
  app.get('/', whoami)
  const { domains, tenants } = app.tenancy
  for (const id of seed ? ['A', 'B'] : []) await tenants.create({ id })
  const events = []
  for (const name of EVENTS) {
    app.tenancy.on(name, ({ tenant, host = '' }) => { events.push(`${name} ${tenant.id} ${host}`.trim()) })
  }
  await app.ready()

  /** Requests the domain, publishes all of its records and verifies it. */
  async function connect (id, host = HOST) {
    dns.add(...(await domains.request(id, host)).records)
    return await domains.verify(id, host)
  }
  return { app, dns, domains, tenants, events, connect }
}

/** Holds back the answers to the queries that `matches` picks, until `release` is called. */
export function holdAnswers (dns, matches = (_name, _type) => true) {
  const [asked, released] = [gate(), gate()]
  dns.intercept = async (name, type) => {
    if (!matches(name, type)) return
    asked.open()
    await released.opened
  }
  return { asked: asked.opened, release: released.open }
}

/** Replaces `Date.now`, so that days pass at once while timers and sockets stay real. */
export function useClock (t) {
  const { now } = Date
  const clock = { time: now(), advance (ms) { clock.time += ms } }
  Date.now = () => clock.time
  t.teardown(() => { Date.now = now })
  return clock
}
