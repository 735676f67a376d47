import type { PluginApi, Scope } from '../../core/plugin-api/index.js'
import { TenancyError } from '../../shared/errors.js'
import { buildFolderPath } from '../../shared/names.js'
import { encodeId } from '../../shared/url-ids.js'
import type { AssetSettings } from './options.js'

// Quotes and brackets are escaped as well, so that the URL is safe in an HTML attribute and in CSS's url().
export function encodeKey (key: string): string {
  return encodeURIComponent(key)
    .replaceAll('%2F', '/')
    .replace(/['()]/g, (character) => `%${character.charCodeAt(0).toString(16)}`)
}

/** `assets.prefix` here is the whole path of the route, with the prefix of any plugin around it. */
export function buildAssetUrl (api: PluginApi, assets: AssetSettings | null, scope: Scope | null, key: string): string {
  if (assets === null) {
    throw new TenancyError('UNSUPPORTED', 'Public files have no URL, because the option assets is false')
  }
  const { prefix, baseUrl } = assets
  const path = encodeKey(key)
  if (baseUrl !== undefined) {
    return `${baseUrl}/${buildFolderPath(api.namespace, scope === null ? null : scope.tenant.id)}/${path}`
  }
  if (scope === null) return `${prefix}-central/${path}`
  const { origin, byHost } = api.routes.locate(scope)
  return byHost ? `${origin}${prefix}/${path}` : `${origin}${prefix}-of/${encodeId(scope.tenant.id)}/${path}`
}
