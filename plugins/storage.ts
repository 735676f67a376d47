import type { FastifyInstance, FastifyPluginAsync, FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import { TenancyError } from '../lib/errors.js'
import { kernelOf, type Kernel } from '../lib/kernel.js'
import type { RouteMode, RouteTenancy } from '../lib/routes/options.js'
import { assetUrl, decodeId } from '../lib/storage/asset-urls.js'
import { DEFAULT_DISK, Mount, PUBLIC_DISK } from '../lib/storage/mount.js'
import { readOptions, type TenantStorageOptions } from '../lib/storage/options.js'
import { storageProvisioner } from '../lib/storage/provisioner.js'
import { sendAsset } from '../lib/storage/send-asset.js'
import { startDrivers } from '../lib/storage/start.js'
import type { Storage } from '../lib/storage/types.js'
import { StorageView, type Disks } from '../lib/storage/view.js'
import type { TenantKey } from '../lib/tenants/tenant.js'
import { pluginMeta } from '../lib/util/plugin-meta.js'
import type {} from './tenancy.js'

export type { ByteRange, DiskDriver, FileContent, FileEntry, FileInfo } from '../lib/storage/driver.js'
export { localDisk, type LocalDiskOptions } from '../lib/storage/local-disk.js'
export type { AssetOptions, TenantStorageOptions } from '../lib/storage/options.js'
export type { Disk, Storage } from '../lib/storage/types.js'
export type { FileSource } from '../lib/storage/upload.js'

declare module '../lib/scope/types.js' {
  interface TenantResources { storage: Storage }
  interface CentralResources { storage: Storage }
}

function wildcardOf (request: FastifyRequest): string {
  return (request.params as { '*': string })['*']
}

function addAssetRoutes (app: FastifyInstance, kernel: Kernel, mount: Mount, prefix: string): void {
  function add (url: string, tenancy: RouteMode | RouteTenancy, keyOf: (wildcard: string) => string): void {
    app.route({
      // Fastify's own HEAD route would read the whole file, only to drop it.
      method: ['GET', 'HEAD'],
      url,
      config: { tenancy },
      handler: (request, reply) => sendAsset(request, reply, { mount, scope: tenancy === false ? null : request.tenancy, key: keyOf(wildcardOf(request)) })
    })
  }

  // The id shares the wildcard with the key, because it can be longer than the router lets a parameter be.
  function identify (request: FastifyRequest): TenantKey {
    const id = decodeId(wildcardOf(request).split('/', 1)[0] ?? '')
    // Where only hosts name tenants, this route would put their uploads on the central origin for no gain.
    if (id === undefined || !kernel.routes.namesWithoutHost) throw new TenancyError('NOT_FOUND', 'There is no such tenant')
    return { by: 'id', value: id }
  }

  add(`${prefix}/*`, 'tenant', (key) => key)
  add(`${prefix}-of/*`, kernel.routes.internal(identify), (path) => path.replace(/^[^/]*\/?/, ''))
  add(`${prefix}-central/*`, false, (key) => key)
}

async function fastifyTenantStorage (app: FastifyInstance, options: TenantStorageOptions): Promise<void> {
  const kernel = kernelOf(app)
  const { drivers, assets } = readOptions(options)
  await startDrivers(drivers)

  const mounts = new Map([...drivers].map(([name, driver]) => [name, new Mount(name, driver, kernel.namespace)]))
  const links = assets === null ? null : { ...assets, prefix: app.prefix.replace(/\/$/, '') + assets.prefix }
  const disks: Disks = { mounts, urlOf: (scope, key) => assetUrl(kernel, links, scope, key) }

  app.tenancy.addResource('storage', { view: (owner) => new StorageView(owner, disks, DEFAULT_DISK) })
  app.tenancy.addProvisioner('storage', storageProvisioner([...mounts.values()]))
  if (assets !== null) addAssetRoutes(app, kernel, mounts.get(PUBLIC_DISK) as Mount, assets.prefix)
}

/** Gives each tenant, and the central site, files of its own as `scope.storage`, and serves the public ones. */
const tenantStorage: FastifyPluginAsync<TenantStorageOptions> = fp(fastifyTenantStorage, pluginMeta('fastify-tenancy/storage'))

export default tenantStorage
