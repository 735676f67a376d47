import { EventEmitter } from 'node:events'
import { dirname, join } from 'node:path'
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

const REFERENCE = 'docs/reference/api.md'

/** The page's sections up to the index describe the core plugin. The index has a section for each import path. */
const [description, index] = (await read(REFERENCE)).split('\n## How to read the index\n')

const rows = index.split(/^## /m).slice(1).flatMap((text) => {
  const section = text.split('\n')[0].replaceAll('`', '')
  return [...text.matchAll(/^\| (.+?) \| (`.+?) \| (.+) \|$/gm)].map(([, label, names, links]) => ({
    section,
    label: label.replaceAll('`', ''),
    names: [...names.matchAll(/`(.+?)`/g)].map(([, name]) => name),
    pages: [...links.matchAll(/\]\((?!http)([^)#]*)/g)].map(([, file]) =>
      file === '' ? REFERENCE : join(dirname(REFERENCE), file)
    )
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

function listMembers (value): string[] {
  if (value === null || value === Object.prototype) return []
  return [...Object.getOwnPropertyNames(value), ...listMembers(Object.getPrototypeOf(value))].filter(
    (name) => name !== 'constructor'
  )
}

/** The option keys that the calls accept. Each call lists its keys in the error that it throws for an unknown key. */
async function listKeys (...calls): Promise<string[]> {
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
    // A row that links within the reference must not count as its own description.
    const texts = await Promise.all(pages.map((page) => page === REFERENCE ? description : read(page)))
    const code = texts.join('\n').match(/^```.*?^```|`[^`]+`/gms).join(' ')
    const missing = names.filter((name) => !new RegExp(`(?<![\\w-])${name}(?![\\w-])`).test(code))
    t.strictSame(missing, [], `${section}: ${label}`)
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
    [`${CORE}/postgres`]: { url, spares: 0 },
    [`${CORE}/cache`]: {},
    [`${CORE}/storage`]: { root },
    [`${CORE}/redis`]: { client },
    [`${CORE}/queue`]: { connection: client },
    [`${CORE}/accounts`]: { user: noop, memberships: noop },
    [`${CORE}/handoff`]: { onLogin: noop },
    [`${CORE}/views`]: { engine: { ejs }, root },
    [`${CORE}/context`]: { contexts: { team: { key: noop, resolve: noop, id: noop } } },
    [`${CORE}/domains`]: { target: 'domains.example.com', autoRecheck: false },
    [`${CORE}/transfer`]: {},
    [`${CORE}/secrets`]: { keys: [Buffer.alloc(32, 200).toString('base64')] },
    [`${CORE}/limits`]: {}
  }
  t.strictSame(
    sorted([...Object.keys(plugins), `${CORE}/database`, `${CORE}/prisma`]),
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
      scope: await app.tenancy.runWithoutTenant(listMembers),
      tenancy: listMembers(app.tenancy),
      stats: Object.keys(app.tenancy.stats())
    }
    const added = (key) => now[key].filter((name) => !before[key].includes(name))
    expectRows(t, entry, {
      Options: await listKeys(bootWith(entry)),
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
  const driverOptions = await listKeys(bootWith(`${CORE}/postgres`, (options) => ({ options })))

  const events = await (async () => tenancy.on('unheardOf', noop))()
    .catch(({ message }) => /one of (.*), but/.exec(message)[1].match(/\w+/g))

  expectRows(t, CORE, {
    lookupCache: await listKeys(bootWith(CORE, (lookupCache) => ({ lookupCache }))),
    'byPath(), byHeader(), byQuery()': await listKeys(
      api.byPath,
      (x) => api.byHeader('a', x),
      (x) => api.byQuery('a', x)
    ),
    'byCookie()': await listKeys((x) => api.byCookie('a', x)),
    'config.tenancy': await listKeys((x) => app.get('/', { config: { tenancy: x } }, noop)),
    'url(), routeUrl()': await listKeys((x) => tenancy.url('/', x)),
    'each()': await listKeys((x) => tenancy.each(noop, x)),
    'addResource()': await listKeys(
      (x) => tenancy.addResource('a', { open: noop, ...x }),
      (x) => tenancy.addResource('a', { view: noop, ...x })
    ),
    'addProvisioner()': await listKeys((x) => tenancy.addProvisioner('a', x)),
    'readiness()': await listKeys(tenancy.readiness),
    'A tenant': Object.keys(acme),
    'On tenants': listMembers(tenants),
    'create()': (await listKeys(tenants.create, (x) => tenants.create({}, x))).filter((key) => key !== 'database'),
    'update()': await listKeys((x) => tenants.update(acme.id, x)),
    'list()': await listKeys(tenants.list),
    'all()': await listKeys((x) => tenants.all(x)[Symbol.asyncIterator]().next()),
    'startMaintenance()': await listKeys((x) => tenants.startMaintenance(acme.id, x)),
    'purge()': await listKeys((x) => tenants.purge(acme.id, x)),
    Events: events.filter((name) => !name.startsWith('domain')),
    'on()': await listKeys((x) => tenancy.on('created', noop, x)),
    'A store': [...Object.keys(api.postgresStore({ url })), 'findByKeys']
  })
  expectRows(t, `${CORE}/stores/postgres`, {
    'postgresStore()': await listKeys(api.postgresStore),
    options: (await listKeys((options) => api.postgresStore({ url, options }))).filter(
      (key) => !driverOptions.includes(key)
    )
  })
  expectRows(t, `${CORE}/stores/redis`, { 'redisStore()': await listKeys(api.redisStore) })
  const postgresOptions = listed(`${CORE}/postgres`, 'Options')
  expectRows(t, `${CORE}/database`, {
    Options: (await listKeys(bootWith(`${CORE}/database`))).filter((key) => !postgresOptions.includes(key))
  })
  expectRows(t, `${CORE}/prisma`, { Options: await listKeys(bootWith(`${CORE}/prisma`)) })
  const { pg } = tenancy.central
  expectRows(t, `${CORE}/postgres`, {
    'On pg': listMembers(pg).filter((name) => !(name in new EventEmitter())),
    'stream()': await listKeys((x) => pg.stream('select 1', [], x).next()),
    'Each of servers': await listKeys(bootWith(`${CORE}/postgres`, (eu) => ({ servers: { eu } }))),
    options: driverOptions,
    role: await listKeys(bootWith(`${CORE}/postgres`, (role) => ({ role }))),
    sharedTables: await listKeys(bootWith(`${CORE}/postgres`, (sharedTables) => ({ sharedTables }))),
    'database in create() and provision()': await listKeys((database) => tenants.create({ database })),
    'On migrations': listMembers(migrations),
    'run(), status(), rollback(), baseline()': await listKeys(
      migrations.run,
      migrations.status,
      migrations.rollback,
      migrations.baseline
    ),
    'check()': await listKeys(migrations.check)
  })
  expectRows(t, `${CORE}/drizzle`, {
    'tenantTable()': await listKeys((x) => api.tenantTable('a', {}, x)),
    'Each of contexts': await listKeys((team) => api.tenantTable('a', { teamId: integer() }, { contexts: { team } })),
    'tenantForeignKey()': await listKeys(api.tenantForeignKey)
  })
  expectRows(t, `${CORE}/cache`, {
    'On cache': listMembers(cache),
    'set(), getOrSet()': await listKeys((x) => cache.set('a', 1, x))
  })
  expectRows(t, `${CORE}/storage`, {
    assets: await listKeys(bootWith(`${CORE}/storage`, (assets) => ({ assets }))),
    'localDisk()': await listKeys(api.localDisk),
    'On storage': listMembers(storage),
    'signedUrl()': await listKeys((x) => storage.signedUrl('a', x))
  })
  expectRows(t, `${CORE}/storage/s3`, { 's3Disk()': await listKeys(api.s3Disk) })
  expectRows(t, `${CORE}/queue`, {
    'On a queue': listMembers(queue('a')),
    'add()': await listKeys((x) => queue('a').add('a', {}, x)),
    'upsertJobScheduler()': await listKeys(
      (x) => queue('a').upsertJobScheduler('a', x),
      (x) => queue('a').upsertJobScheduler('a', { every: 1000 }, x)
    ),
    'A job': listMembers(await queue('a').add('a', {})),
    'work()': await listKeys((x) => tenancy.work('a', noop, x)),
    'removeOnComplete and removeOnFail in work()': await listKeys(
      (removeOnFail) => tenancy.work('a', noop, { removeOnFail })
    )
  })
  expectRows(t, `${CORE}/accounts`, {
    redirects: await listKeys(bootWith(`${CORE}/accounts`, (redirects) => ({ redirects }))),
    'requireMember()': await listKeys(api.requireMember),
    'On accounts': listMembers(accounts),
    'list()': await listKeys((x) => accounts.list({}, x)),
    'destination()': await listKeys((x) => accounts.destination({}, x))
  })
  expectRows(t, `${CORE}/handoff`, { 'handoff()': await listKeys((x) => tenancy.handoff(acme, x)) })
  expectRows(t, `${CORE}/views`, {
    'On app.view': Object.keys(app.view),
    'view()': await listKeys((x) => app.view({ raw: '' }, {}, x))
  })
  expectRows(t, `${CORE}/context`, {
    'Each of contexts': await listKeys(bootWith(`${CORE}/context`, (team) => ({ contexts: { team } })))
  })
  const { transfer } = tenancy
  const transferOptions = await listKeys(
    (x) => transfer.export(acme.id, 'a', x),
    (x) => transfer.import('a', {}, x),
    (x) => transfer.clone(acme.id, {}, x),
    (x) => transfer.dropSource(acme.id, x)
  )
  const listOwnKeys = async (call) => (await listKeys(call)).filter((key) => !transferOptions.includes(key))
  expectRows(t, `${CORE}/transfer`, {
    'On transfer': listMembers(transfer),
    'Every method of transfer': transferOptions.filter((key) => key !== 'secrets'),
    'export(), import(), clone(), restore()': transferOptions.filter((key) => key === 'secrets'),
    'restore()': await listOwnKeys((x) => transfer.restore(acme.id, 'a', x)),
    'move()': await listOwnKeys((x) => transfer.move(acme.id, {}, x))
  })
  expectRows(t, `${CORE}/domains`, {
    Events: events.filter((name) => name.startsWith('domain')),
    'On domains': listMembers(tenancy.domains),
    'recheck()': await listKeys(tenancy.domains.recheck)
  })
  expectRows(t, `${CORE}/secrets`, { 'On secrets': listMembers(tenancy.secrets) })
  expectRows(t, `${CORE}/limits`, {
    'On usage': listMembers(tenancy.usage),
    'add()': await listKeys((x) => tenancy.run(acme, ({ usage }) => usage.add('a', 1, x)))
  })
  const pluginApi = api.getPluginApi(app)
  expectRows(t, `${CORE}/plugin`, {
    'On the plugin API': listMembers(pluginApi),
    'On routes': listMembers(pluginApi.routes)
  })
  const kit = await api.testKit(app)
  expectRows(t, `${CORE}/testing`, {
    'testKit()': await listKeys((x) => api.testKit(app, x)),
    'On a kit': listMembers(kit),
    'checkLeaks()': await listKeys(kit.checkLeaks),
    'storeContract()': await listKeys((x) => api.storeContract(noop, x))
  })
})
