import { AsyncLocalStorage } from 'node:async_hooks'
import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel'
import { Agent } from 'node:http'
import t from 'tap'
import { byHeader, memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code, listen, overHttp, until, whoami } from '../../helpers/app.js'
import { databaseApp, folderWith, MODES } from '../../helpers/database.js'
import { hasFields } from '../../helpers/fields.js'
import { testPostgres } from '../../helpers/postgres.js'

const server = await testPostgres(t)

function hear (t, name, subscriber?) {
  const messages = []
  const listener = subscriber ?? ((message) => { messages.push(message) })
  subscribe(`fastify-tenancy:${name}`, listener)
  t.teardown(() => unsubscribe(`fastify-tenancy:${name}`, listener))
  return messages
}

const short = ({ code }) => code?.replace('FST_TENANCY_', '') ?? 'ok'

t.test('each resolution is published once, with its tenant or the reason why it has none', async (t) => {
  const app = await buildApp(t)
  app.get('/notes/:id', whoami)
  app.get('/home', { config: { tenancy: 'central' } }, whoami)
  app.get('/health', { config: { tenancy: false } }, whoami)
  app.get('/api', { config: { tenancy: { identify: [byHeader()] } } }, whoami)
  app.get('/broken', { config: { tenancy: { identify: [() => { throw new Error('hunter2') }] } } }, whoami)
  await app.tenancy.tenants.update('A', { data: { apiKey: 'hunter2' } })
  await app.tenancy.tenants.suspend('B')
  const messages = hear(t, 'resolve')

  const answers = []
  for (const [host, url] of [
    ['a', '/notes/1?token=hunter2'],
    ['a', '/notes/2'],
    ['b', '/notes/1'],
    ['c', '/notes/1'],
    ['', '/home'],
    ['a', '/health'],
    ['', '/api'],
    ['', '/broken']
  ]) {
    answers.push(
      await ask(app, host === '' ? 'app.test' : `${host}.app.test`, url, { authorization: 'Bearer hunter2' })
    )
  }
  t.strictSame(answers, ['A', 'A', '403 SUSPENDED', '404 NOT_FOUND', 'nobody', 'nobody', '400 NOT_IDENTIFIED', '500'])
  t.strictSame(
    messages.map((message) => `${message.route} ${message.tenantId} ${short(message)}`),
    [
      '/notes/:id A ok',
      '/notes/:id A ok',
      '/notes/:id B SUSPENDED',
      '/notes/:id null NOT_FOUND',
      '/home null ok',
      '/api null NOT_IDENTIFIED',
      '/broken null UNKNOWN'
    ]
  )
  hasFields(t, messages[0], { namespace: /./, requestId: 'req-1' })
  t.equal(Number.isFinite(messages[0].duration), true)
  t.ok(
    messages.every(
      (message) =>
        Object.isFrozen(message) &&
        Object.values(message).every((value) => value === null || typeof value !== 'object')
    )
  )
  t.notMatch(JSON.stringify(messages), 'hunter2')
})

t.test('a subscriber that throws, rejects or enters a context changes nothing for requests or other subscribers', async (t) => {
  const logged = []
  const storage = new AsyncLocalStorage()
  const app = await buildApp(
    t,
    {},
    {
      server: { logger: { level: 'error', stream: { write: (line) => logged.push(JSON.parse(line).err.message) } } }
    }
  )
  app.get('/', async () => `${app.tenancy.current.id} ${storage.getStore()}`)
  channel('fastify-tenancy:resolve').bindStore(storage, () => 'bound')
  t.teardown(() => channel('fastify-tenancy:resolve').unbindStore(storage))
  hear(t, 'resolve', () => storage.enterWith('leaked'))
  hear(t, 'resolve', () => { throw new Error('thrown') })
  hear(t, 'resolve', async () => { throw new Error('rejected') })
  const messages = hear(t, 'resolve')

  const port = await listen(app)
  const agent = new Agent({ keepAlive: true, maxSockets: 1 })
  t.teardown(() => agent.destroy())
  for (const slug of ['a', 'b', 'a', 'b']) {
    t.equal((await overHttp(port, `${slug}.app.test`, '/', { agent })).body, `${slug.toUpperCase()} undefined`)
  }
  t.equal(messages.length, 4)
  await until(() => logged.length === 8)
  t.strictSame(new Set(logged), new Set(['thrown', 'rejected']))
})

t.test('provisioning is published as it ends, in the caller\'s context but as no tenant', async (t) => {
  const app = await buildApp(t, { store: memoryStore(), namespace: 'shop' })
  const { tenancy } = app
  tenancy.addProvisioner('billing', { provision ({ tenant }) { if (tenant.id === 'bad') throw new Error('hunter2') } })
  const storage = new AsyncLocalStorage()
  const contexts = []
  const messages = hear(t, 'provision')
  hear(t, 'provision', () => contexts.push([storage.getStore(), tenancy.current]))

  await storage.run('trace', () => tenancy.run('A', () => tenancy.tenants.create({ id: 'good' })))
  await t.rejects(tenancy.tenants.create({ id: 'bad' }), code('PROVISION_FAILED'))
  await tenancy.tenants.create({ id: 'late' }, { provision: false })
  await tenancy.tenants.provision('late')
  t.strictSame(
    messages.map((message) => `${message.namespace} ${message.action} ${message.tenantId} ${short(message)}`),
    [
      'shop create good ok', 'shop create bad PROVISION_FAILED', 'shop provision late ok'
    ]
  )
  t.strictSame(contexts[0], ['trace', null])
  t.notMatch(JSON.stringify(messages), 'hunter2')
})

t.test('migration is published for each place that it visits', async (t) => {
  const url = await server.newDatabase()
  const central = await folderWith(t, { '0000_central': 'create table audit (id integer)' })
  const { tenancy, folder, add } = await databaseApp(t, url, {
    isolation: 'schema',
    files: { '0000_a': 'create table a (id integer)' },
    centralMigrations: central.path
  })
  const messages = hear(t, 'migrate')
  const heard = () =>
    messages
      .splice(0)
      .map(
        (message) => `${message.action} ${message.target} ${message.tenantId} ${message.migrations} ${short(message)}`
      )
      .sort()

  for (const isolation of MODES) await add(isolation, { isolation })
  await add('second', { isolation: 'row' })
  t.strictSame(heard(), [
    'provision central null 0000_central ok',
    'provision database database 0000_a ok',
    'provision row null 0000_a ok',
    'provision schema schema 0000_a ok'
  ])

  await folder.add('0001_b', 'create table b (id integer)')
  await folder.add('0001_b.down', 'drop table b')
  await tenancy.migrations.status()
  await tenancy.migrations.run({ dryRun: true })
  await tenancy.migrations.run()
  t.strictSame(heard(), [
    'run central null  ok',
    'run database database 0001_b ok',
    'run row null 0001_b ok',
    'run schema schema 0001_b ok'
  ])

  await tenancy.migrations.rollback({ tenants: ['schema'] })
  await tenancy.migrations.baseline({ tenants: ['schema'], through: '0001_b' })
  t.strictSame(heard(), ['baseline schema schema 0001_b ok', 'rollback schema schema 0001_b ok'])

  await folder.add('0002_c', "select 'hunter2'::integer")
  await tenancy.migrations.run({ tenants: ['database'] })
  hasFields(t, messages, [
    { server: 'default', tenantId: 'database', failedMigration: '0002_c', ...code('MIGRATION_FAILED') }
  ])
  t.notMatch(JSON.stringify(messages), /hunter2|127\.0\.0\.1/)
})
