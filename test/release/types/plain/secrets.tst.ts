import Fastify from 'fastify'
import tenantSecrets, { type Secrets } from 'fastify-tenancy/secrets'
import 'fastify-tenancy/transfer'
import { expect, test } from 'tstyche'

const app = Fastify()
declare const fromEnvironment: string | undefined

test('secrets are on every scope, and hold text', () => {
  const { secrets } = app.tenancy
  expect(app.tenancy.run('a', (scope) => scope.secrets)).type.toBe<Promise<Secrets>>()
  expect(secrets.get('stripe')).type.toBe<Promise<string | undefined>>()
  expect(secrets.set('stripe', 'key')).type.toBe<Promise<void>>()
  expect(secrets.delete('stripe')).type.toBe<Promise<boolean>>()
  expect(secrets.names()).type.toBe<Promise<string[]>>()
  expect(secrets.set).type.not.toBeCallableWith('stripe', { key: 'key' })
})

test('a key may come straight from the environment', () => {
  expect(app.register).type.toBeCallableWith(tenantSecrets, { keys: [fromEnvironment] })
  expect(app.register).type.not.toBeCallableWith(tenantSecrets, { keys: 'key' })
})

test('the calls that copy a tenant take secrets, and a move does not', async () => {
  const { transfer } = app.tenancy
  expect((await transfer.export('a', 'a.tar.gz', { secrets: true })).status).type.toBe<'exported'>()
  expect((await transfer.clone('a', {}, { secrets: true, dryRun: true })).status).type.toBe<'planned'>()
  expect(transfer.restore).type.toBeCallableWith('a', 'a.tar.gz', { secrets: false })
  expect(transfer.move).type.not.toBeCallableWith('a', { isolation: 'row' }, { secrets: true })
})
