import fc from 'fast-check'
import t from 'tap'
import { maskKnownSecrets, maskSecrets } from '../../lib/cli/secrets/data.js'
import { maskText } from '../../lib/cli/secrets/text.js'
import { hasFields } from '../helpers/fields.js'
import { memoryApp, project } from './project.js'

const mask = (data) => maskSecrets({ data }).data

t.test('a secret is masked in any letter case, with any separator and at any depth', async (t) => {
  const words = fc.constantFrom(
    ['key'], ['stripe', 'key'], ['stripe', 'keys'], ['signing', 'key', '2'], ['api', 'key', 'live'], ['smtp', 'pass'],
    ['db', 'pwd'], ['pass', 'phrase'], ['password'], ['client', 'secret'], ['refresh', 'token'], ['authorization'],
    ['basic', 'auth'], ['creds'], ['jwt'], ['session', 'id'], ['cookie'], ['pin'], ['salt']
  )
  const letterCase = fc.constantFrom(
    (word) => word,
    (word) => word.toUpperCase(),
    (word) => word[0].toUpperCase() + word.slice(1)
  )
  const separator = fc.constantFrom('', '_', '-', '.', ' ', ':', '__')
  const value = fc.constantFrom('hunter2', ['hunter2'], { live: 'hunter2' })
  const nesting = fc.array(fc.constantFrom((inner) => [inner], (inner) => ({ inner })), { maxLength: 4 })
  t.doesNotThrow(() => fc.assert(
    fc.property(words, letterCase, separator, value, nesting, (words, toCase, separator, value, nesting) => {
      const data = nesting.reduce((inner, wrap) => wrap(inner), { [words.map(toCase).join(separator)]: value })
      return !JSON.stringify(mask({ data })).includes('hunter2')
    }),
    { seed: 3, numRuns: 3000 }
  ))
  for (const name of ['commonKey', 'DAEMONKEY', 'snapshotKey', 'stripeKeyLive', 'key_live', 'sTrIpEkEy', 'pAsSwOrD']) {
    t.strictSame(mask({ [name]: 'x' }), { [name]: '***' })
  }
  t.strictSame(
    mask({ pin: 1234, env: [{ name: 'STRIPE_KEY', value: 'x' }, { name: 'THEME', value: 'dark' }] }),
    { pin: '***', env: [{ name: 'STRIPE_KEY', value: '***' }, { name: 'THEME', value: 'dark' }] }
  )
})

t.test('harmless fields are shown', async (t) => {
  const names = [
    'keyboard', 'monkey', 'MONKEY', 'surveyMonkey', 'turkey', 'hotkeys', 'keywords', 'keyContact', 'publicKey',
    'sort_key', 'author', 'authProvider', 'passenger', 'compass', 'bypass', 'secretary', 'tokenizer', 'cookieBanner'
  ]
  const data = {
    ...Object.fromEntries(names.map((name) => [name, 'x'])),
    tokens: 5,
    passwordMinLength: 8,
    hasKey: true,
    apiKey: null,
    texts: ['https://a.test/@me?monkey=1', 'postgres://me@db/x', 'Invalid token: expired', 'Key (id)=(1) exists']
  }
  t.strictSame(mask(data), data)
})

t.test('secrets inside text are masked, and the rest is kept', async (t) => {
  for (const form of [
    'redis://:%@cache:6379',
    'https://%@errors.test/1',
    'https://a.test/?page=2&api_key=%&q=1',
    'https://a.test/?next=https://b.test/#access_token=%',
    'https://a.test/f?X-Amz-Signature=%&sig=%',
    'https://hooks.slack.com/services/%',
    'AccountName=me;AccountKey=%;Pwd=%',
    'Authorization: Basic %',
    'sent Bearer % twice',
    'Invalid key sk_live_%',
    '-----BEGIN RSA PRIVATE KEY-----%',
    'Row ({"plan": "pro", "stripeKey": "%"})',
    "{ stripe: { key: '%' } }"
  ]) t.equal(maskText(form.replaceAll('%', 'hunter2')), form.replaceAll('%', '***'))
})

t.test("a tenant's secrets are masked in another value, and nothing else is", async (t) => {
  const data = { pin: '12', stripe: { key: 'hunter2-long' }, hook: 'https://a.test/?token=abc' }
  const own = { token: 'made-by-the-script', url: 'https://a.test/?token=new', count: '12' }
  const other = { slug: 'b', domains: [], data: { key: 'x' } }
  t.strictSame(
    maskKnownSecrets({ own, data, text: 'used hunter2-long', other }, data),
    {
      own,
      data: { pin: '***', stripe: { key: '***' }, hook: 'https://a.test/?token=***' },
      text: 'used ***',
      other: { slug: 'b', domains: [], data: { key: '***' } }
    }
  )
})

t.test('no command prints a secret, unless a script logs it', async (t) => {
  const data = JSON.stringify({ stripeKey: 'hunter2-a', stripe: { key: 'hunter2-b' }, keyboard: 'dvorak' })
  const { cli, json } = await project(t, {
    'app.js': memoryApp(`
      await tenants.update('a1', { data: ${data} })
      app.tenancy.addProvisioner('billing', {
        provision ({ tenant }) {
          if (tenant.slug === 'bad') throw new Error(tenant.data.keyboard + ' ' + tenant.data.stripeKey)
        }
      })`),
    'returns.js': 'export default ({ tenant }) => tenant.data',
    'throws.js': 'export default ({ tenant: { data } }) => { throw new Error(data.keyboard + " " + data.stripeKey) }',
    'logs.js': 'export default ({ tenant }) => console.log(tenant.data.stripeKey)'
  })
  for (const args of [
    ['show', 'acme'],
    ['list', '--json'],
    ['suspend', 'acme', '--json'],
    ['create', 'bad', '--data', data],
    ['run', 'returns.js'],
    ['run', 'throws.js', '--json']
  ]) {
    const { stdout, stderr } = await cli(...args)
    t.strictSame([/dvorak/.test(stdout + stderr), /hunter2/.test(stdout + stderr)], [true, false], args.join(' '))
  }
  hasFields(t, await json('run', 'logs.js'), { code: 0, stderr: /hunter2-a/ })
})
