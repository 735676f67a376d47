import { join } from 'node:path'
import tenantTransfer from '../../plugins/transfer.js'
import { secretsApp } from '../features/secrets/support.js'

export const SECRETS_FIXTURES = join(import.meta.dirname, 'secrets-fixtures')
export const FIXTURE_KEY = Buffer.from('a key only for the test fixtures').toString('base64')
export const VALUES = { 'smtp.password': ' pässword\n\0😀', stripe: 'an API key' }

/** An app with no tenants. */
export async function fixtureApp (t, keys = [FIXTURE_KEY]) {
  const made = await secretsApp(t, { keys, seed: false })
  await made.app.register(tenantTransfer)
  return made
}
