import { inspect } from 'node:util'
import t from 'tap'
import tenantSecrets from '../../../plugins/secrets.js'
import { buildApp, code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { KEY, NEW_KEY, secretsApp } from './support.js'

const BYTES = Buffer.from('fbff3e'.repeat(11), 'hex').subarray(0, 32)
const BASE64 = BYTES.toString('base64')

t.test('a key works as people paste it', async (t) => {
  const { store, set } = await secretsApp(t, { keys: [BASE64] })
  await set('A', 'api', 'value')
  const wrapped = `${BASE64.slice(0, 20)}\r\n${BASE64.slice(20)}`
  for (const key of [` ${BASE64}\n`, wrapped, BASE64.replace('=', ''), BYTES.toString('base64url')]) {
    t.equal(await (await secretsApp(t, { store, seed: false, keys: [key] })).get('A', 'api'), 'value')
  }
})

t.test('wrong keys fail the boot with a cure, and are never printed', async (t) => {
  const hex = BYTES.toString('hex')
  const cases = [
    [{}, /keys must be an array/],
    [{ keys: [] }, /keys must be an array/],
    [{ keys: KEY }, /keys must be an array/],
    [{ key: KEY }, /unknown key "key"/],
    [{ keys: [undefined] }, /keys\[0\] is undefined. Is its environment variable set\?/],
    [{ keys: [KEY, ' '] }, /keys\[1\] is empty/],
    [{ keys: [hex] }, /is hexadecimal. Make a key with: openssl rand -base64 32/],
    [{ keys: [KEY.slice(0, 32)] }, /has 24 bytes/],
    [{ keys: [`AAAA${KEY}`] }, /has 35 bytes/],
    [{ keys: [`${KEY},${NEW_KEY}`] }, /other characters/],
    [{ keys: [`"${KEY}"`] }, /other characters/],
    [{ keys: [BYTES] }, /is not a string/],
    [{ keys: [BASE64, KEY, BYTES.toString('base64url')] }, /keys\[2\] is the same key as keys\[0\]/]
  ]
  for (const [options, message] of cases) {
    const app = await buildApp(t)
    const error = await (async () => await app.register(tenantSecrets, options))().catch((error) => error)
    hasFields(t, error, { ...code('BAD_OPTION'), message })
    t.strictSame([KEY, NEW_KEY, BASE64, hex].filter((key) => inspect(error).includes(key.slice(0, 12))), [])
  }
})

t.test('a read-only store, and a second registration, fail the boot', async (t) => {
  await t.rejects(secretsApp(t, { store: { find: () => null }, seed: false }), {
    ...code('BAD_OPTION'), message: /read-only. Give the store insert, update and remove, or use postgresStore/
  })
  const { app } = await secretsApp(t)
  await t.rejects(async () => await app.register(tenantSecrets, { keys: [KEY] }), /already registered/)
})

t.test("an app's own resource named secrets wins, whether it is added earlier or later", async (t) => {
  for (const isEarlier of [true, false]) {
    const app = await buildApp(t)
    const add = () => app.tenancy.addResource('secrets', { open: ({ id }) => `own of ${id}` })
    if (isEarlier) add()
    await app.register(tenantSecrets, { keys: [KEY] })
    if (!isEarlier) add()
    t.strictSame(await app.tenancy.run('A', ({ secrets }) => [secrets, app.tenancy.secrets]), ['own of A', 'own of A'])
  }
})

t.test('names and values that cannot be kept are refused', async (t) => {
  const { get, set, remove, names } = await secretsApp(t)
  for (const name of ['', '__proto__', 'a b', 'a\n', 'a\0', '\ud800', 'é', 'x'.repeat(65), 1, undefined, ['a']]) {
    for (const call of [get, set, remove]) {
      await t.rejects(call('A', name, 'value'), { ...code('INVALID'), message: /The name of a secret must be/ })
    }
  }
  const values = [
    ['', /is empty. To remove a secret, call delete/], [undefined, /is undefined/], [null, /is null/],
    [1234, /must be a string/], [{ a: 1 }, /must be a string/], [Buffer.from('a'), /must be a string/],
    ['a\udc00', /lone surrogate/], [`${'é'.repeat(8192)}a`, /16385 bytes. The limit is 16384/]
  ]
  for (const [value, message] of values) await t.rejects(set('A', 'api', value), { ...code('INVALID'), message })
  t.strictSame(await names('A'), [])
  for (const name of ['x'.repeat(64), 'smtp.EU:user_1-a', '0']) await set('A', name, '\ufeffx')
  t.strictSame(await names('A'), ['0', 'smtp.EU:user_1-a', 'x'.repeat(64)])
  t.equal(await get('A', '0'), '\ufeffx')
})

t.test('a tenant has at most 100 secrets and 32 KiB, even with concurrent calls', async (t) => {
  const { get, set, remove, names } = await secretsApp(t)
  const outcomes = await Promise.allSettled(Array.from({ length: 103 }, (_, index) => set('A', `n${index}`, 'x')))
  const refusal = { ...code('INVALID'), message: /101 secrets. The limit is 100/ }
  hasFields(t, outcomes.flatMap(({ reason }) => reason ?? []), [refusal, refusal, refusal])
  await set('A', 'n0', 'replaced')
  t.strictSame([(await names('A')).length, await get('A', 'n0')], [100, 'replaced'])

  for (const name of ['a', 'b']) await set('B', name, 'é'.repeat(8192))
  await t.rejects(set('B', 'c', 'x'), { ...code('INVALID'), message: /32769 bytes. The limit is 32768/ })
  await remove('B', 'a')
  await set('B', 'c', 'x')
  t.strictSame(await names('B'), ['b', 'c'])
})

t.test('a key that is given in place of the options is not printed', async (t) => {
  const app = await buildApp(t)
  const error = await app.register(tenantSecrets, KEY as never).then(() => undefined, (error) => error)
  t.equal(error.message, 'The options of fastify-tenancy/secrets must be an object: { keys: [KEY] }')
})
