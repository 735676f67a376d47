import { join } from 'node:path'
import { integer } from 'drizzle-orm/pg-core'
import ejs from 'ejs'
import Fastify from 'fastify'
import t from 'tap'
import { COMMANDS } from '../../../lib/cli/commands/index.js'
import { OPTIONS } from '../../../lib/cli/options.js'
import { REGISTER_OPTIONS } from '../../../lib/shared/checks.js'
import { testPostgres } from '../../helpers/postgres.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { read } from './manual.js'

const CORE = 'fastify-tenancy'
const entries = Object.keys(JSON.parse(await read('package.json')).exports)
  .filter((path) => path !== './package.json')
  .map((path) => join(CORE, path))

const rows = (await read('docs/reference/api.md')).split(/^## /m).slice(1).flatMap((text) => {
  const section = text.split('\n')[0].replaceAll('`', '')
  return [...text.matchAll(/^\| (.+?) \| (`.+?) \| (.+) \|$/gm)].map(([, label, names, links]) => ({
    section,
    label: label.replaceAll('`', ''),
    names: [...names.matchAll(/`(.+?)`/g)].map(([, name]) => name),
    pages: [...links.matchAll(/\]\(([\w./-]+\.md)/g)].map(([, page]) => join('docs/reference', page))
  }))
})
const listed = (section, label) =>
  rows.filter((row) => row.section === section && row.label === label).flatMap(({ names }) => names)
const sorted = (names) => [...new Set(names)].sort()

function expectRows (t, section: string, actual: Record<string, string[]>) {
  for (const [label, names] of Object.entries(actual)) {
    t.strictSame(sorted(listed(section, label)), sorted(names), `${section}: ${label}`)
  }
}

function membersOf (value): string[] {
  if (value === null || value === Object.prototype) return []
  return [...Object.getOwnPropertyNames(value), ...membersOf(Object.getPrototypeOf(value))].filter(
    (name) => name !== 'constructor'
  )
}

/** The keys that the calls accept, as each lists them when it is given one that it does not know. */
async function keysOf (...calls): Promise<string[]> {
  const keys = []
  for (const call of calls) {
    const message = await (async () => await call({ unheardOf: 1 }))().then(
      () => 'It was accepted',
      (error) => error.message
    )
    const [, list] = /Use one of: (.*)/.exec(message) ?? []
    if (list === undefined) throw new Error(`${call} lists no keys: ${message}`)
    keys.push(...list.replace(`, ${REGISTER_OPTIONS.join(', ')}`, '').split(', '))
  }
  return keys
}

t.test('the reference lists the exports of every entry', async (t) => {
  for (const entry of entries) {
    const names = Object.keys(await import(entry))
    expectRows(t, entry, { Exports: names.filter((name) => name !== 'default') })
    t.equal(listed(entry, 'Default export').length, names.includes('default') ? 1 : 0, `${entry}: Default export`)
  }
})

t.test('each name is in the code or the tables of the page that its row links to', async (t) => {
  for (const { section, label, names, pages } of rows.filter(({ pages }) => pages.length > 0)) {
    const code = (await Promise.all(pages.map(read))).join('\n').match(/^```.*?^```|`[^`]+`/gms).join(' ')
    t.same(names.filter((name) => !new RegExp(`(?<![\\w-])${name}(?![\\w-])`).test(code)), [], `${section}: ${label}`)
  }
})

t.test('the reference lists the commands and their options', async (t) => {
  expectRows(t, 'The command line', {
    Commands: COMMANDS.map(({ name }) => name),
    Options: Object.keys(OPTIONS).map((name) => `--${name}`)
  })
})

t.test('the reference lists what each plugin accepts and adds', { skip: redisServer.skip }, async (t) => {
  const { url } = await testPostgres(t)
  const client = (await testRedis(t)).client()
  const root = t.testdir()
  const noop = () => {}
  const plugins = {
    [CORE]: { centralDomains: ['example.com'] },
    [`${CORE}/database`]: { url },
    [`${CORE}/cache`]: {},
    [`${CORE}/storage`]: { root },
    [`${CORE}/redis`]: { client },
    [`${CORE}/queue`]: { connection: client },
    [`${CORE}/accounts`]: { user: noop, memberships: noop },
    [`${CORE}/handoff`]: { onLogin: noop },
    [`${CORE}/views`]: { engine: { ejs }, root },
    [`${CORE}/context`]: { contexts: { team: { key: noop, resolve: noop, id: noop } } }
  }
  t.same(
    sorted(Object.keys(plugins)),
    sorted(entries.filter((entry) => listed(entry, 'Default export').length > 0)),
    'every plugin is tried'
  )

  /** Registers the entry's plugin in an app of its own, with these options over the good ones. */
  const bootWith = (entry, options = (wrong) => wrong) => async (wrong) => {
    const other = Fastify()
    try {
      if (entry !== CORE) await other.register(import(CORE), plugins[CORE])
      await other.register(import(entry), { ...plugins[entry], ...options(wrong) })
    } finally {
      await other.close().catch(noop)
    }
  }

  const app = Fastify()
  t.teardown(() => app.close())
  let before = { app: Object.keys(app), scope: [], tenancy: [], stats: [] }
  for (const [entry, options] of Object.entries(plugins)) {
    await app.register(import(entry), options)
    const now = {
      // The views plugin keeps @fastify/view under names of its own.
      app: Object.keys(app).filter((name) => !name.startsWith('tenancyView')),
      scope: await app.tenancy.runWithoutTenant(membersOf),
      tenancy: membersOf(app.tenancy),
      stats: Object.keys(app.tenancy.stats())
    }
    const added = (key) => now[key].filter((name) => !before[key].includes(name))
    expectRows(t, entry, {
      Options: await keysOf(bootWith(entry)),
      'On app': added('app'),
      'On a scope': added('scope'),
      'On app.tenancy': added('tenancy').filter((name) => !now.scope.includes(name)),
      'In stats()': added('stats')
    })
    before = now
  }

  const { tenancy } = app
  const { tenants, central: { cache, storage, queue }, migrations, accounts } = tenancy
  const acme = await tenants.create({ slug: 'acme' })
  const api = Object.assign({}, ...await Promise.all(entries.map((entry) => import(entry))))
  const driverOptions = await keysOf(bootWith(`${CORE}/database`, (options) => ({ options })))

  expectRows(t, CORE, {
    lookupCache: await keysOf(bootWith(CORE, (lookupCache) => ({ lookupCache }))),
    'byPath(), byHeader(), byQuery()': await keysOf(
      api.byPath,
      (x) => api.byHeader('a', x),
      (x) => api.byQuery('a', x)
    ),
    'byCookie()': await keysOf((x) => api.byCookie('a', x)),
    'config.tenancy': await keysOf((x) => app.get('/', { config: { tenancy: x } }, noop)),
    'url(), routeUrl()': await keysOf((x) => tenancy.url('/', x)),
    'each()': await keysOf((x) => tenancy.each(noop, x)),
    'addResource()': await keysOf(
      (x) => tenancy.addResource('a', { open: noop, ...x }),
      (x) => tenancy.addResource('a', { view: noop, ...x })
    ),
    'addProvisioner()': await keysOf((x) => tenancy.addProvisioner('a', x)),
    'readiness()': await keysOf(tenancy.readiness),
    'A tenant': Object.keys(acme),
    'On tenants': membersOf(tenants),
    'create()': (await keysOf(tenants.create, (x) => tenants.create({}, x))).filter((key) => key !== 'database'),
    'update()': await keysOf((x) => tenants.update(acme.id, x)),
    'list()': await keysOf(tenants.list),
    'all()': await keysOf((x) => tenants.all(x)[Symbol.asyncIterator]().next()),
    'startMaintenance()': await keysOf((x) => tenants.startMaintenance(acme.id, x)),
    'purge()': await keysOf((x) => tenants.purge(acme.id, x)),
    Events: await (async () => tenancy.on('unheardOf', noop))().catch(({ message }) =>
      /one of (.*), but/.exec(message)[1].match(/\w+/g)
    ),
    'on()': await keysOf((x) => tenancy.on('created', noop, x)),
    'A store': Object.keys(api.postgresStore({ url }))
  })
  expectRows(t, `${CORE}/stores/postgres`, {
    'postgresStore()': await keysOf(api.postgresStore),
    options: (await keysOf((options) => api.postgresStore({ url, options }))).filter(
      (key) => !driverOptions.includes(key)
    )
  })
  expectRows(t, `${CORE}/stores/redis`, { 'redisStore()': await keysOf(api.redisStore) })
  expectRows(t, `${CORE}/database`, {
    'Each of servers': await keysOf(bootWith(`${CORE}/database`, (eu) => ({ servers: { eu } }))),
    options: driverOptions,
    role: await keysOf(bootWith(`${CORE}/database`, (role) => ({ role }))),
    sharedTables: await keysOf(bootWith(`${CORE}/database`, (sharedTables) => ({ sharedTables }))),
    'database in create() and provision()': await keysOf((database) => tenants.create({ database })),
    'On migrations': membersOf(migrations),
    'run(), status(), rollback(), baseline()': await keysOf(
      migrations.run,
      migrations.status,
      migrations.rollback,
      migrations.baseline
    ),
    'check()': await keysOf(migrations.check)
  })
  expectRows(t, `${CORE}/drizzle`, {
    'tenantTable()': await keysOf((x) => api.tenantTable('a', {}, x)),
    'Each of contexts': await keysOf((team) => api.tenantTable('a', { teamId: integer() }, { contexts: { team } })),
    'tenantForeignKey()': await keysOf(api.tenantForeignKey)
  })
  expectRows(t, `${CORE}/cache`, {
    'On cache': membersOf(cache),
    'set(), getOrSet()': await keysOf((x) => cache.set('a', 1, x))
  })
  expectRows(t, `${CORE}/storage`, {
    assets: await keysOf(bootWith(`${CORE}/storage`, (assets) => ({ assets }))),
    'localDisk()': await keysOf(api.localDisk),
    'On storage': membersOf(storage),
    'signedUrl()': await keysOf((x) => storage.signedUrl('a', x))
  })
  expectRows(t, `${CORE}/storage/s3`, { 's3Disk()': await keysOf(api.s3Disk) })
  expectRows(t, `${CORE}/queue`, {
    'On a queue': membersOf(queue('a')),
    'add()': await keysOf((x) => queue('a').add('a', {}, x)),
    'upsertJobScheduler()': await keysOf(
      (x) => queue('a').upsertJobScheduler('a', x),
      (x) => queue('a').upsertJobScheduler('a', { every: 1000 }, x)
    ),
    'A job': membersOf(await queue('a').add('a', {})),
    'work()': await keysOf((x) => tenancy.work('a', noop, x)),
    'Its removeOnComplete, removeOnFail': await keysOf((removeOnFail) => tenancy.work('a', noop, { removeOnFail }))
  })
  expectRows(t, `${CORE}/accounts`, {
    redirects: await keysOf(bootWith(`${CORE}/accounts`, (redirects) => ({ redirects }))),
    'requireMember()': await keysOf(api.requireMember),
    'On accounts': membersOf(accounts),
    'list(), destination()': await keysOf((x) => accounts.list({}, x))
  })
  expectRows(t, `${CORE}/handoff`, { 'handoff()': await keysOf((x) => tenancy.handoff(acme, x)) })
  expectRows(t, `${CORE}/views`, {
    'On app.view': Object.keys(app.view),
    'view()': await keysOf((x) => app.view({ raw: '' }, {}, x))
  })
  expectRows(t, `${CORE}/context`, {
    'Each of contexts': await keysOf(bootWith(`${CORE}/context`, (team) => ({ contexts: { team } })))
  })
  const kit = await api.testKit(app)
  expectRows(t, `${CORE}/testing`, {
    'testKit()': await keysOf((x) => api.testKit(app, x)),
    'On a kit': membersOf(kit),
    'checkLeaks()': await keysOf(kit.checkLeaks),
    'storeContract()': await keysOf((x) => api.storeContract(noop, x))
  })
})
