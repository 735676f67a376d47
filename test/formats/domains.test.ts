import { readdir, readFile } from 'node:fs/promises'
import t from 'tap'
import { memoryStore } from '../../plugins/tenancy.js'
import { domainsApp, useClock } from '../features/domains/setup.js'
import { ask } from '../helpers/app.js'

const FOLDER = new URL('domain-fixtures/', import.meta.url)

for (const name of await readdir(FOLDER)) {
  t.test(`the domains of the fixture ${name} are listed, rechecked and verified by their old records`, async (t) => {
    const { recordedAt, records, given } = JSON.parse(await readFile(new URL(name, FOLDER), 'utf8'))
    const clock = useClock(t)
    clock.time = recordedAt
    const store = memoryStore()
    for (const record of records) await store.insert(record)
    const { app, dns, domains, events } = await domainsApp(t, { autoRecheck: false }, { core: { store }, seed: false })
    t.strictSame({ A: await domains.list('A'), B: await domains.list('B') }, given)
    t.strictSame(await domains.recheck(), [])

    dns.add(...given.A.filter(({ host }) => host !== 'working.acme.example').flatMap(({ records }) => records))
    clock.advance(8 * 86_400_000)
    await domains.recheck()
    t.strictSame(events.sort(), [
      'domainDisconnected A working.acme.example',
      'domainExpired B acme.example',
      'domainReconnected A moved.acme.example',
      'domainVerified A acme.example',
      'updated A'
    ])
    t.equal(await ask(app, 'acme.example'), 'A')
  })
}
