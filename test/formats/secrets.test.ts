import { createDecipheriv, hkdfSync } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { NEW_KEY } from '../features/secrets/support.js'
import { FIXTURE_KEY, fixtureApp, SECRETS_FIXTURES, VALUES } from './secrets-app.js'

const readRecord = (fixture) => JSON.parse(readFileSync(join(SECRETS_FIXTURES, fixture, 'record.json'), 'utf8'))

for (const fixture of readdirSync(SECRETS_FIXTURES)) {
  t.test(`a record's secrets of format ${fixture} still open and rotate`, async (t) => {
    const { store, readAll, rotate } = await fixtureApp(t, [NEW_KEY, FIXTURE_KEY])
    await store.insert(readRecord(fixture))
    t.strictSame(await readAll('acme-id'), VALUES)
    t.equal((await rotate('acme-id')).reencrypted, 2)
  })

  t.test(`an archive's secrets of format ${fixture} still import`, async (t) => {
    const { tenancy, readAll } = await fixtureApp(t)
    const { id } = await tenancy.transfer.import(join(SECRETS_FIXTURES, fixture, 'acme.tar.gz'))
    t.strictSame(await readAll(id), VALUES)
  })
}

t.test('format 1 can be decrypted as the reference describes it, without the package', async (t) => {
  const { id, bookkeeping: { incarnation, secrets } } = readRecord('1')
  const derive = (info, length) => Buffer.from(hkdfSync('sha256', Buffer.from(FIXTURE_KEY, 'base64'), '', info, length))
  const [keyId, encoded] = secrets.values.stripe.split('.')
  t.equal(keyId, derive('fastify-tenancy secrets 1 id', 6).toString('hex'))
  const bytes = Buffer.from(encoded, 'base64url')
  const key = derive('fastify-tenancy secrets 1 cipher', 32)
  const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, 12))
    .setAAD(Buffer.from(JSON.stringify(['record', 1, 'default', id, incarnation, 'stripe'])))
    .setAuthTag(bytes.subarray(-16))
  t.equal(String(Buffer.concat([decipher.update(bytes.subarray(12, -16)), decipher.final()])), VALUES.stripe)
})
