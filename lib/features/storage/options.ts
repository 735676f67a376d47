import { isObject, option, REGISTER_OPTIONS } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'
import type { DiskDriver } from './driver.js'
import { checkRoot, LocalDisk } from './local-disk.js'
import { DEFAULT_DISK, PUBLIC_DISK } from './mount.js'

const DISK_NAME = /^[a-z][a-z0-9_-]{0,31}$/
const ROUTE_PREFIX = /^(?:\/[\w~-][\w.~-]*)+$/
const MIN_SECRET_LENGTH = 32

export const DEFAULT_PREFIX = '/tenant-assets'

export interface AssetOptions {
  /**
   * The URL prefix of public files, `/tenant-assets` by default. The routes `<prefix>-of`, `<prefix>-central` and those
   * of signed URLs derive from it.
   */
  prefix?: string
  /** The URL at which a CDN or web server serves the public disk's directory. `url()` then points there. */
  baseUrl?: string
}

export interface TenantStorageOptions {
  /** The directory for the disks `private` and `public`. Needed unless `disks` has both. */
  root?: string
  /** More disks, or other drivers for `private` and `public`. A name is part of where its files are stored. */
  disks?: Readonly<Record<string, DiskDriver>>
  /** `false` adds no routes for the public disk. */
  assets?: AssetOptions | boolean
  /**
   * Signs the URLs of `signedUrl()` on local disks, and has 32 or more characters. In a list, the first secret signs
   * and all are accepted.
   */
  secret?: string | readonly string[]
  /** Makes `app.tenancy.readiness()` check each disk, as `checks['disk:NAME']`. `false` by default. */
  readiness?: boolean
}

export interface AssetSettings {
  readonly prefix: string
  readonly baseUrl: string | undefined
}

interface StorageSettings {
  readonly drivers: Map<string, DiskDriver>
  readonly assets: AssetSettings | null
  readonly secrets: string[]
  readonly readiness: boolean
}

export function readOptions (options: TenantStorageOptions): StorageSettings {
  const known = ['root', 'disks', 'assets', 'secret', 'readiness', ...REGISTER_OPTIONS]
  option.keys('The options object of the storage plugin', options, known)
  return {
    drivers: readDrivers(options),
    assets: readAssets(options.assets),
    secrets: readSecrets(options.secret),
    readiness: option.boolean('readiness', options.readiness ?? false)
  }
}

function readSecrets (secret: TenantStorageOptions['secret']): string[] {
  if (secret === undefined) return []
  const secrets = [secret].flat()
  if (secrets.length > 0 && secrets.every((each) => typeof each === 'string' && each.length >= MIN_SECRET_LENGTH)) {
    return secrets
  }
  // Unlike other options' values, a secret must stay out of the message.
  throw new TenancyError(
    'BAD_OPTION',
    `secret must be a string of ${MIN_SECRET_LENGTH} or more characters, or a list of such strings`
  )
}

function readDrivers ({ root, disks = {} }: TenantStorageOptions): Map<string, DiskDriver> {
  if (!isObject(disks)) throw option.error('disks', 'an object of drivers by name', disks)
  const drivers = new Map(Object.entries(disks))
  for (const [name, driver] of drivers) {
    if (!DISK_NAME.test(name)) {
      throw option.error('Each name in disks', 'a lower-case letter and up to 31 more of a-z, 0-9, _ and -', name)
    }
    if (typeof driver !== 'object' || driver === null || !('write' in driver)) {
      throw option.error(`disks.${name}`, 'a driver, such as localDisk({ root })', driver)
    }
    for (const method of ['write', 'read', 'stat', 'delete', 'list', 'deleteFolder'] as const) {
      option.function(`disks.${name}.${method}`, driver[method])
    }
    for (const method of ['createFolder', 'path', 'signedUrl', 'start'] as const) {
      option.optionalFunction(`disks.${name}.${method}`, driver[method])
    }
  }
  const missing = [DEFAULT_DISK, PUBLIC_DISK].filter((name) => !drivers.has(name))
  if (missing.length > 0 || root !== undefined) {
    const local = new LocalDisk(checkRoot('root', root))
    for (const name of missing) drivers.set(name, local)
  }
  return drivers
}

function readAssets (assets: AssetOptions | boolean = true): AssetSettings | null {
  if (assets === false) return null
  const given = assets === true ? {} : assets
  option.keys('assets', given, ['prefix', 'baseUrl'])
  const { prefix = DEFAULT_PREFIX, baseUrl } = given
  if (typeof prefix !== 'string' || !ROUTE_PREFIX.test(prefix)) {
    throw option.error('assets.prefix', 'a plain path with no slash at its end, such as "/files"', prefix)
  }
  if (baseUrl !== undefined && !isBaseUrl(baseUrl)) {
    throw option.error(
      'assets.baseUrl',
      'an http(s) URL or a path from the root, with no query or credentials, such as "https://cdn.example.com"',
      baseUrl
    )
  }
  return { prefix, baseUrl: baseUrl?.replace(/\/+$/, '') }
}

function isBaseUrl (value: unknown): boolean {
  if (typeof value !== 'string' || /[\s?#\\]/.test(value)) return false
  return /^\/(?!\/)/.test(value) || (/^https?:\/\/[^/@]+(?:\/|$)/i.test(value) && URL.canParse(value))
}
