// Prints the records of a store with custom domains in each state, and the DNS records that were given out for them:
// npx tsx test/formats/record-domains.ts > test/formats/domain-fixtures/VERSION.json
import { memoryStore } from '../../plugins/tenancy.js'
import { domainsApp } from '../features/domains/setup.js'

const teardowns = []
const store = memoryStore()
const t = { teardown: (step) => teardowns.unshift(step) }
const { dns, domains, connect } = await domainsApp(t, { autoRecheck: false }, { core: { store } })

await connect('A', 'working.acme.example')
await connect('A', 'moved.acme.example')
dns.remove('moved.acme.example')
await domains.verify('A', 'moved.acme.example')
await domains.request('A', 'acme.example')
await domains.verify('A', 'acme.example')
await domains.request('B', 'acme.example')

const given = { A: await domains.list('A'), B: await domains.list('B') }
console.log(JSON.stringify({ recordedAt: Date.now(), records: await store.list({ limit: 10 }), given }, null, 2))
for (const step of teardowns) await step()
