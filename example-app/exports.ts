// Archives are kept on the central site's private disk. On the tenant's own, they would count against its storage, and
// each export would contain the earlier ones.
import { PassThrough } from 'node:stream'
import type { FastifyInstance } from 'fastify'
import type { Scope } from 'fastify-tenancy'

const folderOf = ({ tenant }: Scope): string => `exports/of-${encodeURIComponent(tenant.id)}/`

/** Each request has a key of its own, so it can never be answered with an earlier archive. */
export function exportKey (scope: Scope, id: string): string {
  return `${folderOf(scope)}${id}.tar.gz`
}

/** The same function serves a request and a job, since each hands it the tenant's scope. It is safe to run twice. */
export async function makeExport (app: FastifyInstance, scope: Scope, id: string): Promise<void> {
  const { central: { storage }, transfer } = app.tenancy
  const key = exportKey(scope, id)
  const earlier = await listExports(app, scope)
  if (earlier.includes(key)) return

  const archive = new PassThrough()
  try {
    await Promise.all([storage.put(key, archive), transfer.export(scope.tenant.id, archive)])
  } catch (error) {
    await scope.usage.add('exports', -1, { idempotencyKey: `failed:${id}` })
    throw error
  }
  for (const old of earlier) await storage.delete(old)
}

export async function deleteExports (app: FastifyInstance, scope: Scope): Promise<void> {
  for (const key of await listExports(app, scope)) await app.tenancy.central.storage.delete(key)
}

async function listExports (app: FastifyInstance, scope: Scope): Promise<string[]> {
  const keys = []
  for await (const { key } of app.tenancy.central.storage.list(folderOf(scope))) keys.push(key)
  return keys
}
