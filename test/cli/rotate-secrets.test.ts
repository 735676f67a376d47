import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { KEY, NEW_KEY, newKey, secretsApp } from '../features/secrets/support.js'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { memoryApp, project } from './project.js'

const server = await testPostgres(t)

const APP = `
  import { readFileSync } from 'node:fs'
  import tenancy from 'fastify-tenancy'
  import tenantSecrets from 'fastify-tenancy/secrets'
  import { postgresStore } from 'fastify-tenancy/stores/postgres'
  import tenantTransfer from 'fastify-tenancy/transfer'
  export default async function (app) {
    await app.register(tenancy, { centralDomains: ['example.com'], store: postgresStore({ url: process.env.DATABASE_URL }) })
    await app.register(tenantSecrets, { keys: readFileSync('keys', 'utf8').split(',') })
    await app.register(tenantTransfer)
  }`

async function prepare (t, keys) {
  const url = await server.newDatabase()
  const made = await project(t, { 'app.js': APP, keys: keys.join() }, { env: { DATABASE_URL: url } })
  const join = (keys) => secretsApp(t, { store: postgresStore({ url }), seed: false, keys })
  return { ...made, join, app: await join([KEY]) }
}

t.test('rotate-secrets covers every status, can be repeated, and says when the old key can go', async (t) => {
  const { cli, json, join, app } = await prepare(t, [NEW_KEY, KEY])
  const ids = ['active', 'deleted', 'half', 'down', 'suspended']
  const provision = async ({ secrets, tenant }) => {
    await secrets.set('api', `of ${tenant.id}`)
    if (tenant.id === 'half') throw new Error('stops here')
  }
  await app.tenants.create({ id: 'none' })
  app.tenancy.addProvisioner('key', { provision })
  for (const id of ids) await app.tenants.create({ id }, { provision: false })
  await Promise.allSettled(ids.map((id) => app.tenants.provision(id)))
  await app.tenants.delete('deleted')
  await app.tenants.startMaintenance('down')
  await app.tenants.suspend('suspended')

  const before = await app.store.list({ limit: 10 })
  t.equal(new Set(before.map(({ status }) => status)).size, 5)
  const dry = await cli('rotate-secrets', '--dry-run')
  hasFields(t, dry, { code: 0, stdout: /^half +done +would re-encrypt 1 secret$[^]*^keys\[1\] +\w{12} +5 +still needed$/m })
  t.strictSame(await app.store.list({ limit: 10 }), before)
  const part = await cli('rotate-secrets', '--tenants', 'active')
  hasFields(t, part, { code: 0, stdout: /^keys\[1\] +\w{12} +0 +the tenants that were not read may need it$/m })

  const { code, value } = await json('rotate-secrets')
  t.equal(code, 0)
  hasFields(t, value, { complete: true, keys: [{ index: 0, secrets: 5 }, { index: 1, secrets: 0 }] })
  t.strictSame(
    Object.fromEntries(value.tenants.map(({ slug, reencrypted }) => [slug, reencrypted])),
    { active: 0, deleted: 1, down: 1, half: 1, none: 0, suspended: 1 }
  )
  hasFields(t, await cli('rotate-secrets'), { code: 0, stdout: /^6 done\n[^]* 0 +no tenant needs it\n$/ })
  const onlyNew = await join([NEW_KEY])
  await onlyNew.tenants.restore('deleted')
  await onlyNew.tenants.provision('half')
  for (const id of ids) t.equal(await onlyNew.get(id, 'api'), `of ${id}`)
})

t.test('rotate-secrets reports what it cannot decrypt, leaves that as it is, and does the rest', async (t) => {
  const { cli, json, join, app } = await prepare(t, [NEW_KEY, KEY])
  const lost = await join([newKey()])
  for (const id of ['acme', 'newer']) await app.tenants.create({ id })
  await app.set('acme', 'good', 'canary 1')
  await lost.set('acme', 'lost', 'canary 2')
  await app.writeStored('newer', { v: 2 })
  const text = await cli('rotate-secrets')
  hasFields(t, text, { code: 1, stdout: /^acme +failed +cannot decrypt "lost". Its key has the id \w{12}, .*Add that key/m })
  t.match(text.stdout, /^newer +failed .*Upgrade[^]*may need it\n- +\w{12} +1 +missing from keys$/m)
  hasFields(t, await json('rotate-secrets'), {
    code: 1,
    value: {
      complete: false,
      keys: [{ secrets: 1 }, { secrets: 0 }, { index: null, secrets: 1 }],
      tenants: [
        { status: 'failed', reencrypted: 0, unreadable: [{ name: 'lost', keyId: /^\w{12}$/ }] },
        { status: 'failed', error: { code: 'FST_TENANCY_UNSUPPORTED' } }
      ]
    }
  })
  t.equal(await lost.get('acme', 'lost'), 'canary 2')
  t.equal(await (await join([NEW_KEY])).get('acme', 'good'), 'canary 1')
})

t.test('rotate-secrets names the plugin that it needs', async (t) => {
  const { cli } = await project(t, { 'app.js': memoryApp() })
  hasFields(t, await cli('rotate-secrets'), { code: 1, stderr: /Register fastify-tenancy\/secrets/ })
})

t.test('--secrets and --no-secrets decide what is copied, and no command prints a value or a key', async (t) => {
  const { cli, write, app } = await prepare(t, [KEY])
  const values = { api: 'canary-1234', pem: '"canary"\n\tline\n', url: 'postgres://canary:pw@host/db', pin: 'q7z' }
  await app.tenants.create({ id: 'acme' })
  for (const [name, value] of Object.entries(values)) await app.set('acme', name, value)
  await write({
    'return.js': `export default async ({ secrets }) => {
      const all = await Promise.all((await secrets.names()).map(secrets.get))
      return { all, [all[0]]: 'in ' + all[0] + all[1], other: 'shown' }
    }`,
    'throw.js': `export default async ({ secrets }) => {
      await secrets.set('api', 'canary-5678')
      throw new Error('Invalid: canary-5678', { cause: new Error(await secrets.get('pem') + await secrets.get('url')) })
    }`
  })
  async function run (...args) {
    const { code, stdout, stderr } = await cli(...args)
    t.strictSame(['canary', 'q7z', KEY].filter((text) => (stdout + stderr).includes(text)), [], args.join(' '))
    return `${code} ${stdout}${stderr}`
  }
  for (const format of [[], ['--json']]) {
    t.match(await run('run', 'return.js', ...format), /^0 [^]*"in \*\*\*[^]*"shown"/)
    for (const args of [['list'], ['show', 'acme'], ['rotate-secrets']]) t.match(await run(...args, ...format), /^0 /)
  }
  t.match(await run('export', 'acme', 'plain.tar.gz'), /^0 [^]*The tenant's secrets are left out/)
  t.match(await run('export', 'acme', 'full.tar.gz', '--secrets', '--json'), /^0 [^]*fastify-tenancy.secrets/)
  const copies = [
    [['clone', 'acme', 'c1'], {}],
    [['clone', 'acme', 'c2', '--secrets'], values],
    [['import', 'full.tar.gz', '--slug', 'c3'], values],
    [['import', 'full.tar.gz', '--slug', 'c4', '--no-secrets'], {}]
  ]
  for (const [index, [args, expected]] of copies.entries()) {
    t.match(await run(...args, '--id', `id${index}`), /^0 /)
    t.strictSame(await app.readAll(`id${index}`), expected)
  }

  for (const format of [[], ['--json']]) {
    t.match(await run('run', 'throw.js', '--tenants', 'acme', ...format), /^1 [^]*Invalid: \*\*\*/)
  }
  const restore = ['import', 'full.tar.gz', '--replace', 'acme']
  t.match(await run(...restore), /^2 [^]*Its secrets are replaced with the archive's too/)
  t.match(await run(...restore, '--yes', '--no-secrets'), /^0 [^]*The archive's secrets are left out/)
  t.equal(await app.get('acme', 'api'), 'canary-5678')
  await run(...restore, '--yes')
  t.strictSame(await app.readAll('acme'), values)
})

t.test('a value is masked after a word that masks its start, in a URL, and as a field of JSON', async (t) => {
  const { cli, write, app } = await prepare(t, [KEY])
  await app.tenants.create({ id: 'acme' })
  await app.set('acme', 'json', JSON.stringify({ on: 'yes', smtp: { login: 'canary-inner', odd: 'canary \ud800' } }))
  const values = ['42|canary-tail', 'p4ss;canary tail', "it's canary", 'ab#canary+a/b=', `${'x'.repeat(10_001)}\tcanary`]
  for (const [index, value] of values.entries()) await app.set('acme', `text${index}`, value)
  await write({
    'throw.js': `export default async ({ secrets }) => {
      const [json, ...values] = await Promise.all((await secrets.names()).map(secrets.get))
      const quoted = values.flatMap((value) => [
        ...['Authorization: Bearer ', 'password=', 'api_key=', 'https://a.test/?sig='].map((before) => before + value),
        'https://a.test/' + encodeURIComponent(value)
      ])
      throw new Error([...quoted, JSON.parse(json).smtp.login, JSON.parse(json).on].join(' , '))
    }`
  })
  for (const format of [[], ['--json']]) {
    const { stdout, stderr } = await cli('run', 'throw.js', ...format)
    t.match(stdout, /Authorization: Bearer \*\*\* , .* , \*\*\* , yes/)
    t.notMatch(stdout + stderr, /canary/)
  }
})
