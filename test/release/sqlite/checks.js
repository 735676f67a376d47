// Runs inside a project that holds the guide's samples. It prints what it saw as JSON, for the test to compare.
import { execFileSync } from 'node:child_process'
import { appendFileSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { sql } from 'drizzle-orm'
import { app } from './app.js'
import { notes } from './schema.js'

const { tenancy } = app
const { tenants } = tenancy
const seen = {}

const listFolders = () => readdirSync('data/default').map((name) => name.split('.')[0]).sort()
const failureCode = (work) => work().then(() => 'no error', (error) => error.code)
const request = (slug, options) => app.inject({ url: '/notes', headers: { host: `${slug}.localhost` }, ...options })
const write = (slug, body) => request(slug, { method: 'POST', payload: { body } })
const read = async (slug) => (await request(slug)).json()

await tenants.create({ id: 'acme' })
await tenants.create({ id: '../../Globex', slug: 'globex' })
await Promise.all([write('acme', 'for acme'), write('globex', 'for globex')])
seen.rows = { acme: await read('acme'), globex: await read('globex') }
seen.besideData = readdirSync('data')
seen.folderCount = listFolders().length

// More tenants than maxIdle, each of which is opened once and then again after it was closed.
const many = Array.from({ length: 110 }, (_, index) => `t${index}`)
for (const id of many) {
  await tenants.create({ id })
  await write(id, id)
}
seen.stats = tenancy.stats().resources.sqlite
seen.wrongRows = []
for (const id of many) if ((await read(id)).map(({ body }) => body).join() !== id) seen.wrongRows.push(id)

await tenants.suspend('t0')
writeFileSync('next.ts', readFileSync('schema.ts', 'utf8').replace('body:', 'title: text(),\n  body:'))
execFileSync(process.execPath, [
  process.argv[2],
  'generate',
  '--dialect=sqlite',
  '--schema=next.ts',
  '--out=migrations'
])
await tenancy.migrateSqlite()
seen.migrated = await Promise.all(['acme', 't0'].map((id) => {
  return tenancy.run(id, (scope) => scope.sqlite.all(sql`select title, body from notes`))
}))

const [oldScope, oldDb, release] = await tenancy.run('acme', (scope) => [scope, scope.sqlite, scope.hold()])
await tenants.delete('acme')
seen.keptWhenDeleted = listFolders().includes('acme')
await tenants.purge('acme', { releaseId: true })
seen.keptWhenPurged = listFolders().includes('acme')
seen.oldScope = await failureCode(async () => oldScope.sqlite)
await tenants.create({ id: 'acme' })
await write('acme', 'for the new acme')
oldDb.insert(notes).values({ body: 'late write of the old acme' }).run()
release()
seen.newTenantWithSameId = await read('acme')
seen.neighbour = await read('globex')

appendFileSync(`migrations/${readdirSync('migrations').sort()[0]}`, '--> statement-breakpoint\nnot sql')
seen.failedCreation = await failureCode(() => tenants.create({ id: 'broken' }))
seen.keptWhenFailed = listFolders().includes('broken')

seen.ready = await tenancy.readiness()
renameSync('data', 'moved')
seen.notReady = await tenancy.readiness()
renameSync('moved', 'data')

const { $client: client } = await tenancy.run('t109', (scope) => scope.sqlite)
seen.openBeforeClose = client.open
await app.close()
seen.openAfterClose = client.open

console.log(JSON.stringify(seen))
