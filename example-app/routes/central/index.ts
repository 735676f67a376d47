import rateLimit from '@fastify/rate-limit'
import type { FastifyInstance } from 'fastify'
import { authenticateCentrally } from '../../auth/logins.js'
import { render } from '../../pages.js'
import operatorConsole from './console.js'
import login from './login.js'
import signup from './signup.js'

export default async function central (app: FastifyInstance): Promise<void> {
  // For the routes that ask for it: those that take a password.
  await app.register(rateLimit, { global: false, max: 20, timeWindow: 60_000 })
  app.addHook('onRequest', authenticateCentrally)

  app.get('/', async (_request, reply) => await render(reply, 'central/landing', { title: 'Projects, kept in order' }))
  await app.register(signup)
  await app.register(login)
  await app.register(operatorConsole, { prefix: '/console' })
}
