import { readFile } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { Eta } from 'eta'
import type { FastifyInstance, FastifyReply } from 'fastify'
import tenantViews from 'fastify-tenancy/views'
import { csrfToken } from './auth/csrf.js'
import { takeFlash } from './flash.js'
import * as format from './format.js'
import type { Problems } from './forms.js'

const FILES = { 'style.css': 'text/css', 'forms.js': 'text/javascript', 'console.js': 'text/javascript' }

const HEADERS = {
  'cache-control': 'no-store',
  'content-security-policy':
    "default-src 'self'; style-src-attr 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'",
  'x-content-type-options': 'nosniff'
}

export async function addPages (app: FastifyInstance): Promise<void> {
  // A template comes from views/tenants/SITE if the tenant's site, or its owner's, has one, and else from views.
  await app.register(tenantViews, {
    engine: { eta: new Eta() },
    root: fileURLToPath(new URL('views', import.meta.url)),
    layout: 'layout',
    site: (tenant) => tenant.data.site
  })

  // With no lookup, since the page for an unknown or suspended workspace needs its styles too.
  for (const [name, type] of Object.entries(FILES)) {
    const content = await readFile(new URL(`public/${name}`, import.meta.url), 'utf8')
    app.get(`/${name}`, { config: { tenancy: false } }, async (_request, reply) => await reply.type(type).send(content))
  }
}

/** In templates, `<%=` escapes. `<%~` does not, and is only for what another template made. */
export function render (
  reply: FastifyReply,
  page: string,
  data: { title: string; problems?: Problems; [name: string]: unknown }
): FastifyReply {
  const { login, role, body, method } = reply.request
  let token: string | undefined
  return reply.headers(HEADERS).view(page, {
    ...data,
    login,
    role,
    format,
    flash: takeFlash(reply),
    isPosted: method === 'POST',
    typed: Object(body),
    problems: data.problems ?? {},
    centralUrl: reply.server.tenancy.central.url,
    csrfToken: () => (token ??= csrfToken(reply))
  })
}

/** Asks before a destructive action. Its button posts to the same address, and `cancel` is where to go back to. */
export function confirm (
  reply: FastifyReply,
  question: { title: string; message?: string; button: string; cancel: string }
): FastifyReply {
  return render(reply, 'confirm', question)
}
