import { Redis } from 'ioredis'
import t from 'tap'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { redisStore } from '../../../plugins/stores/redis.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { ask, until } from '../../helpers/app.js'
import { testPostgres } from '../../helpers/postgres.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { domainsApp, HOST, TXT_NAME } from './setup.js'

/** Each gives a function that opens the same store once more, as another process would. */
const STORES = {
  async memory () {
    const store = memoryStore()
    return () => store
  },
  async postgres (t) {
    const url = await (await testPostgres(t)).newDatabase()
    return () => postgresStore({ url })
  },
  async redis (t) {
    const { url } = await testRedis(t)
    return () => {
      const client = new Redis(url)
      t.teardown(() => client.disconnect())
      return redisStore({ client })
    }
  }
}

for (const [name, prepare] of Object.entries(STORES)) {
  const skip = name === 'redis' && redisServer.skip

  /** The first never rechecks by itself. */
  async function startThree (t, options = { autoRecheck: false }) {
    const open = await prepare(t)
    const first = await domainsApp(t, { ...options, autoRecheck: false }, { core: { store: open() } })
    const join = async () => await domainsApp(t, options, { core: { store: open() }, dns: first.dns, seed: false })
    const all = [first, await join(), await join()]
    const count = (event) => all.flatMap(({ events }) => events).filter((each) => each === event).length
    return { all, dns: first.dns, count }
  }

  t.test(`${name}: one process requests, all verify at once, and each event is raised once`, { skip }, async (t) => {
    const { all, dns, count } = await startThree(t)
    const requested = await all[0].domains.request('A', HOST)
    for (const { app, domains } of all) {
      t.strictSame(await domains.list('A'), [requested])
      t.equal(await ask(app, HOST), '404 NOT_FOUND')
    }
    dns.add(...requested.records)
    const verifyAll = async () => await Promise.all(all.map(({ domains }) => domains.verify('A', HOST)))
    t.strictSame((await verifyAll()).map(({ status }) => status), ['verified', 'verified', 'verified'])
    for (const { app } of all) await until(async () => await ask(app, HOST) === 'A')
    t.strictSame((await all[1].tenants.get('A')).domains, [HOST])
    dns.remove(HOST)
    await verifyAll()
    t.strictSame([`domainVerified A ${HOST}`, 'updated A', `domainDisconnected A ${HOST}`].map(count), [1, 1, 1])
    t.strictSame((await Promise.all(all.map(({ domains }) => domains.remove('A', HOST)))).sort(), [false, false, true])
    for (const { app } of all) await until(async () => await ask(app, HOST) === '404 NOT_FOUND')
  })

  t.test(`${name}: of two tenants that both have a TXT record, one gets the domain`, { skip }, async (t) => {
    const { all: [first, second], dns } = await startThree(t)
    for (const id of ['A', 'B']) dns.add((await first.domains.request(id, HOST)).records[0])
    const results = await Promise.all([first.domains.verify('A', HOST), second.domains.verify('B', HOST)])
    t.strictSame(results.map(({ status }) => status).sort(), ['pending', 'verified'])
    t.strictSame(
      (await first.tenants.list()).map(({ domains }) => domains),
      results.map(({ status }) => status === 'verified' ? [HOST] : [])
    )
  })

  t.test(`${name}: a domain that is due is checked by one process`, { skip }, async (t) => {
    const { all, dns } = await startThree(t)
    await all[0].tenants.update('A', { domains: ['a.example', 'b.example', 'c.example'] })
    const results = (await Promise.all(all.map(({ domains }) => domains.recheck()))).flat()
    t.strictSame(results.map(({ host }) => host).sort(), ['a.example', 'b.example', 'c.example'])
    t.equal(dns.queries.filter(({ type }) => type === 'CNAME').length, 3)
  })

  t.test(`${name}: the others go on rechecking after the process that was asked has closed`, { skip }, async (t) => {
    const { all, dns, count } = await startThree(t, { minRecheckDelay: 20, maxRecheckDelay: 80 })
    const { records } = await all[0].domains.request('A', 'acme.example')
    await all[0].domains.request('B', HOST)
    await all[0].app.close()
    await until(() => dns.queries.some(({ name }) => name === TXT_NAME))
    dns.add(...records)
    await until(() => count('domainVerified A acme.example') === 1)
    for (const { app } of all.slice(1)) await until(async () => await ask(app, 'acme.example') === 'A')
    t.equal((await all[2].domains.list('B'))[0].status, 'pending')
  })
}
