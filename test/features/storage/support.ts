import { mkdtempSync, readdirSync, realpathSync, rmSync } from 'node:fs'
import { request as httpRequest, type IncomingHttpHeaders, type OutgoingHttpHeaders } from 'node:http'
import type { AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify, { type FastifyInstance } from 'fastify'
import type { Test } from 'tap'
import tenantStorage, { type Storage, type TenantStorageOptions } from '../../../plugins/storage.js'
import tenancy, { type TenancyOptions } from '../../../plugins/tenancy.js'

export { collectKeys, ORDINARY_NAMES } from '../../../lib/testing/contracts/disk.js'

export { code as coded } from '../../helpers/app.js'

export function tempDir (t: Test): string {
  const path = realpathSync(mkdtempSync(join(tmpdir(), 'tenancy-storage-')))
  t.teardown(() => rmSync(path, { recursive: true, force: true }))
  return path
}

export function treeOf (root: string): string[] {
  return readdirSync(root, { recursive: true, encoding: 'utf8' }).sort()
}

export async function until (isMet: () => boolean): Promise<void> {
  for (let tries = 0; !isMet(); tries++) {
    if (tries === 1000) throw new Error(`Never came true: ${isMet.toString()}`)
    await sleep(10)
  }
}

export function gate (): { opened: Promise<void>, open: () => void } {
  let open = (): void => {}
  const opened = new Promise<void>((resolve) => { open = resolve })
  return { opened, open }
}

export interface Setup {
  core?: TenancyOptions
  storage?: TenantStorageOptions
  extend?: (app: FastifyInstance) => unknown
}

export interface Built {
  app: FastifyInstance
  root: string
  a: Storage
  b: Storage
}

/** Two tenants, where one id starts with the other: `1` at a.app.test and `11` at b.app.test. */
export async function build (t: Test, setup: Setup = {}): Promise<Built> {
  const root = tempDir(t)
  const app = Fastify({ forceCloseConnections: true })
  t.teardown(() => app.close())
  await app.register(tenancy, setup.core ?? { centralDomains: ['app.test'] })
  await app.register(tenantStorage, { root, ...setup.storage })
  await setup.extend?.(app)
  await app.listen({ host: '127.0.0.1', port: 0 })
  return { app, root, a: await addTenant(app, '1', 'a'), b: await addTenant(app, '11', 'b') }
}

export async function addTenant (app: FastifyInstance, id: string, slug: string): Promise<Storage> {
  await app.tenancy.tenants.create({ id, slug })
  return await app.tenancy.run(id, (scope) => scope.storage)
}

export async function purge (app: FastifyInstance, id: string): Promise<void> {
  await app.tenancy.tenants.delete(id)
  await app.tenancy.tenants.purge(id)
}

export interface Answer {
  status: number | undefined
  headers: IncomingHttpHeaders
  body: string
}

export function portOf (app: FastifyInstance): number {
  return (app.server.address() as AddressInfo).port
}

/** Always connects to the app itself. The host is only a header, and the path is sent as it is written. */
export function ask (
  app: FastifyInstance,
  host: string,
  path: string,
  headers: OutgoingHttpHeaders = {},
  method = 'GET',
  body?: Buffer
): Promise<Answer> {
  return new Promise((resolve, reject) => {
    httpRequest(
      { host: '127.0.0.1', port: portOf(app), path, method, headers: { host, ...headers }, agent: false },
      (response) => {
        text(response).then((body) => resolve({ status: response.statusCode, headers: response.headers, body }), reject)
      }
    )
      .on('error', reject)
      .end(body)
  })
}

/** Reads `url` as a browser on the central site would. */
export function follow (app: FastifyInstance, url: string): Promise<Answer> {
  const { host, pathname, search } = new URL(url, 'http://app.test')
  return ask(app, host, pathname + search)
}
