import cookie from '@fastify/cookie'
import { eq } from 'drizzle-orm'
import type { FastifyInstance } from 'fastify'
import tenantAccounts from 'fastify-tenancy/accounts'
import tenantHandoff from 'fastify-tenancy/handoff'
import { memberships } from '../db/central-schema.js'
import { localPath } from '../forms.js'
import { cookieSecret } from '../settings.js'
import { setTicket, type Ticket } from './logins.js'
import { addLogout } from './logout.js'

declare module 'fastify-tenancy/accounts' {
  interface AccountTypes { user: Ticket }
}

/** Tells the suite who our users are, and how to log one in on a workspace's host. */
export async function addAccounts (app: FastifyInstance): Promise<void> {
  const { central } = app.tenancy
  await app.register(cookie, { secret: cookieSecret })
  app.decorateRequest('login', null)

  await app.register(tenantAccounts, {
    user: (request) => request.login,
    async memberships (user) {
      const rows = await central.db.select().from(memberships).where(eq(memberships.userId, user.userId))
      return rows.map(({ workspaceId, role }) => ({ tenantId: workspaceId, roles: [role] }))
    },
    redirects: {
      login ({ tenant, method, url }) {
        if (tenant === null) return central.url('/login')
        // The page that was asked for, as a path inside the workspace.
        const to = localPath(method === 'GET' && url.replace(/^\/t\/[^/?]+/, ''))
        return central.url(`/open/${tenant.slug}`, { query: { to } })
      }
    }
  })

  await app.register(tenantHandoff, {
    onLogin ({ tenant, userId, impersonatorId, data }, _request, reply) {
      const [sessionId = '', impersonationId] = String(data).split(' ')
      setTicket(reply, { sessionId, userId, tenantId: tenant.id, impersonatorId, impersonationId })
    }
  })
  app.tenancy.on('handoff', ({ tenant, userId, impersonatorId }) => {
    if (impersonatorId !== null) app.log.warn({ tenantId: tenant.id, userId, impersonatorId }, 'impersonation')
  })

  addLogout(app)

  // A purge removes the tenant's own rows and files by itself, but cannot know of these.
  app.tenancy.addProvisioner('members', {
    async purge ({ tenant }) {
      await central.db.delete(memberships).where(eq(memberships.workspaceId, tenant.id))
    }
  })
}
