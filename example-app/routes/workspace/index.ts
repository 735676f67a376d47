import type { FastifyInstance } from 'fastify'
import { requireSameTenant } from 'fastify-tenancy'
import { requireMember } from 'fastify-tenancy/accounts'
import { authenticate, authenticateCentrally } from '../../auth/logins.js'
import { addUploads } from '../../uploads.js'
import customers from './customers.js'
import exportRoutes from './export.js'
import members from './members.js'
import overview from './overview.js'
import project from './project.js'
import reports from './reports.js'
import settings from './settings.js'

declare module 'fastify' {
  interface FastifyRequest {
    /** Set once the guards have let the user in. Pages use it to leave out what would be refused. */
    role?: string
  }
}

interface WorkspaceOptions {
  hasWorker: boolean
  /** False under a path of the central site, where the central login serves. */
  hasOwnHost: boolean
}

export default async function workspace (
  app: FastifyInstance,
  { hasWorker, hasOwnHost }: WorkspaceOptions
): Promise<void> {
  // An address only picks the tenant. These hooks decide who enters, for every route below, and before any upload is
  // read.
  app.addHook('onRequest', hasOwnHost ? authenticate : authenticateCentrally)
  app.addHook('onRequest', requireMember())
  // One secret signs the cookies of all hosts, so without this a cookie from one workspace would be good in another.
  if (hasOwnHost) app.addHook('onRequest', requireSameTenant((request) => request.login?.tenantId))
  app.addHook('onRequest', async (request) => {
    request.role = (await app.tenancy.accounts.membership(request))?.roles[0]
  })
  await addUploads(app)

  for (const routes of [overview, customers, members, reports, settings]) await app.register(routes)
  await app.register(project, { prefix: '/projects/:project' })
  await app.register(exportRoutes, { hasWorker })
}
