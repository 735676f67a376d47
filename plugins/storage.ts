import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fp from 'fastify-plugin'
import { getPluginApi } from '../lib/core/plugin-api/index.js'
import { buildAssetUrl } from '../lib/features/storage/asset-urls.js'
import { measureFiles } from '../lib/features/storage/measure.js'
import { checkMeasurable } from '../lib/features/storage/missing-folders.js'
import { DEFAULT_DISK, Mount, PUBLIC_DISK } from '../lib/features/storage/mount.js'
import { DEFAULT_PREFIX, readOptions, type TenantStorageOptions } from '../lib/features/storage/options.js'
import { storageProvisioner } from '../lib/features/storage/provisioner.js'
import { addAssetRoutes, addSignedRoutes } from '../lib/features/storage/routes.js'
import { SignedUrls } from '../lib/features/storage/signed-urls.js'
import { startDrivers } from '../lib/features/storage/start.js'
import type { Storage } from '../lib/features/storage/types.js'
import { StorageView, type Disks } from '../lib/features/storage/view.js'
import { pluginMeta } from '../lib/shared/plugin-meta.js'
import type {} from './tenancy.js'

export type {
  ByteRange,
  DiskDriver,
  FileContent,
  FileEntry,
  FileInfo,
  UrlTerms
} from '../lib/features/storage/driver.js'
export { localDisk, type LocalDiskOptions } from '../lib/features/storage/local-disk.js'
export type { AssetOptions, TenantStorageOptions } from '../lib/features/storage/options.js'
export type { Disk, Storage } from '../lib/features/storage/types.js'
export type { FileSource } from '../lib/features/storage/upload.js'
export type { SignedUrlOptions } from '../lib/features/storage/url-terms.js'

declare module './tenancy.js' {
  interface TenantResources { storage: Storage }
  interface CentralResources { storage: Storage }
}

async function fastifyTenantStorage (app: FastifyInstance, options: TenantStorageOptions): Promise<void> {
  const api = getPluginApi(app)
  const { drivers, assets, secrets, readiness } = readOptions(options)
  await startDrivers(drivers)

  const mounts = new Map<string, Mount>()
  const tracker = api.trackStorage({
    measure: (scope) => measureFiles([...mounts.values()], scope),
    check: (scope) => checkMeasurable([...mounts.values()], scope)
  })
  for (const [name, driver] of drivers) mounts.set(name, new Mount(name, driver, api.namespace, tracker))
  const base = app.prefix.replace(/\/$/, '')
  const links = assets === null ? null : { ...assets, prefix: base + assets.prefix }
  const signedPrefix = `${assets?.prefix ?? DEFAULT_PREFIX}-signed`
  const signedUrls = new SignedUrls(api, app.tenancy, secrets, base + signedPrefix)
  const disks: Disks = { mounts, signedUrls, buildUrl: (scope, key) => buildAssetUrl(api, links, scope, key) }

  app.tenancy.addResource('storage', { view: (owner) => new StorageView(owner, disks, DEFAULT_DISK) })
  app.tenancy.addProvisioner('storage', storageProvisioner([...mounts.values()], tracker))
  if (assets !== null) addAssetRoutes(app, api, mounts.get(PUBLIC_DISK) as Mount, assets.prefix)
  if (secrets.length > 0) addSignedRoutes(app, api, mounts, signedUrls, signedPrefix)
  if (!readiness) return
  for (const [name, mount] of mounts) api.addReadinessCheck(`disk:${name}`, async () => await mount.check())
}

/** Gives each tenant, and the central site, files of its own as `scope.storage`, and serves the public ones. */
const tenantStorage: FastifyPluginAsync<TenantStorageOptions> = fp(
  fastifyTenantStorage,
  pluginMeta('fastify-tenancy/storage')
)

export default tenantStorage
