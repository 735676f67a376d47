import type { Tenancy } from '../core/tenancy.js'
import { CliError } from './failure.js'

/** For each optional plugin that a command may need, a member that the plugin adds to `app.tenancy`. */
const MEMBERS = { database: 'migrations', cache: 'cache' } as const

export const hasPlugin = (tenancy: Tenancy, plugin: keyof typeof MEMBERS): boolean => MEMBERS[plugin] in tenancy

export function requirePlugin (tenancy: Tenancy, plugin: keyof typeof MEMBERS): void {
  if (!hasPlugin(tenancy, plugin)) {
    const paths = `fastify-tenancy/${plugin}${plugin === 'database' ? ' or fastify-tenancy/postgres' : ''}`
    throw new CliError('PLUGIN_MISSING', `This needs the ${plugin} plugin. Register ${paths} in the app`)
  }
}
