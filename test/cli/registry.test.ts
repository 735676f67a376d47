import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { memoryApp, project, statuses } from './project.js'

const server = await testPostgres(t)
t.jobs = 2

t.test('a tenant goes through its whole life in an app with no other plugin, and no Drizzle', async (t) => {
  const { cli, json } = await project(t, {
    'app.js': `
      import tenancy from 'fastify-tenancy'
      import { postgresStore } from 'fastify-tenancy/stores/postgres'
      export default async (app) => { await app.register(tenancy, { centralDomains: ['example.com'], store: postgresStore({ url: process.env.DATABASE_URL }) }) }`
  }, { env: { DATABASE_URL: await server.newDatabase() } })
  const statusAfter = async (...args) => (await json(...args)).value[0].tenant.status

  hasFields(
    t,
    await json(
      'create',
      'acme',
      '--id',
      '7',
      '--domain',
      'a.test, b.test',
      '--type',
      'team',
      '--data',
      '{"plan":"pro"}'
    ),
    {
      code: 0,
      stderr: /^$/,
      value: {
        id: '7',
        slug: 'acme',
        status: 'active',
        domains: ['a.test', 'b.test'],
        type: 'team',
        data: { plan: 'pro' }
      }
    }
  )
  hasFields(t, await json('create', 'ACME'), { code: 1, value: { error: { code: 'FST_TENANCY_CONFLICT' } } })
  hasFields(t, await json('create', 'north', '--parent', 'acme', '--no-provision'), {
    value: { parentId: '7', status: 'provisioning' }
  })
  const mixed = await json('suspend', 'north', 'acme')
  t.strictSame(
    [mixed.code, statuses(mixed.value)],
    [1, { north: 'failed', acme: 'done' }],
    'one failure stops no other'
  )
  t.strictSame((await json('provision', '--all')).value.map(({ tenant }) => tenant.status).sort(), [
    'active', 'suspended'
  ])
  t.equal(await statusAfter('up', 'acme'), 'active')
  t.equal(
    await statusAfter('down', 'acme', '--message', 'Back soon', '--retry-after', '5', '--secret', 's3'),
    'maintenance'
  )

  t.strictSame((await json('domain', 'add', 'acme', 'C.test')).value.domains, ['a.test', 'b.test', 'c.test'])
  hasFields(t, await cli('domain', 'remove', 'acme', 'A.test'), { code: 0, stdout: /domains +b.test, c.test\n/ })
  hasFields(t, await cli('domain', 'remove', 'acme', 'typo.test'), { code: 1, stderr: /has no domain "typo.test"/ })

  t.equal(await statusAfter('delete', 'acme'), 'deleted')
  hasFields(t, await cli('purge', 'acme', 'north', '--yes'), { code: 1, stderr: /"north" is active.*delete it first/ })
  hasFields(t, await cli('purge', 'acme'), { code: 2, stderr: /destroys.*\n {2}acme \(id 7\)\n.*--yes/ })
  t.equal(await statusAfter('restore', 'acme'), 'maintenance', 'neither of those purged it')
  await cli('delete', 'acme')
  t.strictSame((await json('list', '--status', 'Deleted')).value.map(({ id }) => id), ['7'])
  hasFields(t, await cli('purge', 'acme', '-y'), { code: 0, stdout: 'acme  done\n' })
  hasFields(t, await json('show', 'acme'), { code: 1, value: { error: { code: 'UNKNOWN_TENANT' } } })
  hasFields(t, await cli('purge', 'id:8', '--yes'), { code: 1 })
  hasFields(t, await cli('purge', 'id:7', '--yes', '--release-id'), { code: 0 }, 'a purge can be run again')
  hasFields(t, await json('create', 'again', '--id', '7'), { code: 0 })
})

t.test('a command that needs a plugin names it', async (t) => {
  const { json } = await project(t, { 'app.js': memoryApp() })
  for (const args of [['migrate'], ['seed'], ['doctor'], ['create', 'x', '--isolation', 'row'], ['cache', 'clear']]) {
    const message = args[0] === 'cache' ? /fastify-tenancy\/cache/ : /fastify-tenancy\/database/
    hasFields(
      t,
      await json(...args),
      { code: 1, value: { error: { code: 'PLUGIN_MISSING', message } } },
      args.join(' ')
    )
  }
})

t.test('what ends with the process is said to', async (t) => {
  const { cli, json } = await project(t, {
    'app.js': memoryApp(`
      await app.register(import('fastify-tenancy/cache'))
      const caches = [app.tenancy.central.cache, ...await Promise.all(['a1', 'b2'].map((id) => app.tenancy.run(id, ({ cache }) => cache)))]
      for (const cache of caches) await cache.set('k', 1)
      app.addHook('onClose', async () => console.log('kept', String(await Promise.all(caches.map((cache) => cache.has('k'))))))`)
  })
  hasFields(t, await cli('suspend', 'acme'), { code: 0, stderr: /keeps its tenants in memory/ })
  hasFields(t, await json('cache', 'clear', '--tenants', 'bolt'), { code: 0, stderr: /lives in the server's process/ })
  hasFields(t, await cli('cache', 'clear'), { code: 0, stderr: /kept true,false,false/ })
  hasFields(t, await cli('cache', 'clear', '--central'), { code: 0, stderr: /kept false,true,true/ })
})

t.test('tenants are named loosely, and a doubtful name stops all work', async (t) => {
  const { cli, json, has } = await project(t, {
    'app.js': memoryApp("await tenants.create({ id: 'MixEd', slug: 'b2' }); await tenants.suspend('MixEd')"),
    'touch.js':
      "import { writeFileSync } from 'node:fs'\nexport default ({ tenant }) => { writeFileSync('touched', ''); " +
      'return tenant.id }'
  })
  hasFields(t, await cli('run', 'touch.js', '--tenants', 'acme,nope,nil'), { code: 1, stderr: /"nope" or "nil"/ })
  hasFields(t, await cli('run', 'touch.js', '--tenants', 'acme,B2'), { code: 1, stderr: /Write slug:b2 or id:b2/ })
  t.notOk(has('touched'))
  const ids = async (...args) => (await json('run', 'touch.js', ...args)).value.map(({ value }) => value)
  t.strictSame(await ids('--tenants', ' ACME , A1,mixed', '--tenants', 'id:b2'), ['a1', 'MixEd', 'b2'])
  t.strictSame(await ids('--status', 'suspended'), ['MixEd'])
  hasFields(t, await cli('run', 'touch.js'), { code: 0, stdout: /2 done/, stderr: /Left out: 1 tenant suspended/ })
})

t.test('a script runs as each tenant, and one that fails stops no other', async (t) => {
  const { cli, json } = await project(t, {
    'app.js': memoryApp(),
    'fix.ts': `export default async ({ tenant }: any) => {
      console.log('hello', tenant.slug)
      if (tenant.slug === 'acme') throw new Error('bad \\x1b[2J row')
      return { rows: 1n }
    }`,
    'empty.js': 'export const x = 1'
  }, { peers: ['tsx'] })
  hasFields(t, await cli('run', 'fix.ts', '--concurrency', '1'), {
    code: 1,
    stdout:
      /^hello acme\nhello bolt\nacme +failed +bad \\u\{1b\}\[2J row \(at .*fix.ts:3:\d+\)\n.*\n1 failed, 1 done\n$/
  })
  hasFields(t, await json('run', 'fix.ts'), {
    code: 1,
    stderr: /hello/,
    value: [{ tenantId: 'a1', error: { message: 'bad \x1b[2J row' } }, { value: { rows: '1' } }]
  })
  hasFields(t, await cli('run', 'empty.js'), { code: 1, stderr: /must export a function/ })
})

t.test("a tenant's text cannot steer the terminal, and its secrets are masked", async (t) => {
  const data = {
    name: 'a\x1b[31m\u202e\u009b',
    dsn: 'postgres://me:hunter2@db/x',
    keywords: 'host=db password=hunter2',
    mail: { apiKey: 'hunter2' },
    tokens: 5
  }
  const { cli } = await project(t, {
    'app.js': memoryApp(`await tenants.update('a1', { type: 'x\\x1b[2Jy', data: ${JSON.stringify(data)} })`)
  })
  for (const args of [['list'], ['show', 'acme'], ['list', '--json']]) {
    const { stdout } = await cli(...args)
    t.match(stdout, 'acme')
    t.notMatch(stdout, /hunter2|[^\n -~]/, args.join(' '))
  }
  hasFields(t, JSON.parse((await cli('show', 'acme', '--json')).stdout).data, {
    name: data.name,
    dsn: 'postgres://me:***@db/x',
    tokens: 5
  })
})

t.test('wrong usage exits with 2 before the app is loaded', async (t) => {
  const { cli, json } = await project(t, { 'app.js': 'process.exit(9)' })
  for (const [args, message] of [
    [[], /Name a command/],
    [['migrat'], /no command "migrat"/],
    [['domain'], /domain add TENANT HOST/],
    [['migrate', 'acme'], /migrate \[--tenants A,B\]/],
    [['purge'], /purge TENANT/],
    [['migrate', '--tenant', 'a'], /migrate has no option --tenant\./],
    [['migrate', '--tennants', 'a'], /no option "--tennants"/],
    [['migrate', '--tenants', ''], /empty/],
    [['migrate', '--tenants', 'a, '], /empty/],
    [['migrate', '--tenants'], /needs a value/],
    [['purge', 'a', '--dry-run'], /purge has no option --dry-run/],
    [['purge', 'a', '--yes=false'], /takes no value/],
    [['migrate', '--concurrency', '0'], /from 1 to 1000/],
    [['rollback', '--steps', '1', '--steps', '2'], /once/],
    [['rollback', '--central', '--tenants', 'a'], /not both/],
    [['create', 'a', '--data', '[]'], /JSON object/],
    [['create', 'a', '--baseline'], /need --adopt/],
    [['run', 'nope.js'], /no script at/],
    [['list', '--app', 'nope.js'], /no app file at/]
  ]) hasFields(t, await json(...args), { code: 2, value: { error: { code: 'USAGE', message } } }, args.join(' '))
  hasFields(t, await cli('--help'), { code: 0, stdout: /cache clear/ })
  hasFields(t, await cli('rollback', '-h'), { code: 0, stdout: /--steps N/ })
  hasFields(t, await cli('--version'), { code: 0, stdout: /^\d+\.\d+\.\d+/ })
})
