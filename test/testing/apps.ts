import tenantCache from '../../plugins/cache.js'
import { testKit } from '../../plugins/testing.js'
import { buildApp } from '../helpers/app.js'

export const central = { config: { tenancy: 'central' } }
export const noteOf = async (request) => await request.tenancy.cache.get('note') ?? 'none'
export const plant = ({ scope, marker }) => scope.cache.set('note', marker)

export async function kitFor (t, addRoutes, options = {}, kitOptions = {}) {
  const app = await buildApp(t, options)
  await app.register(tenantCache)
  addRoutes(app)
  return await testKit(app, kitOptions)
}

export const failureOf = (kit, options = {}) =>
  kit.checkLeaks({ plant, ...options }).then(
    () => new Error('it passed'),
    (error) => error
  )
export const reasonsIn = ({ unexercised }) =>
  Object.fromEntries(unexercised.map(({ route, reason }) => [route, reason]))
