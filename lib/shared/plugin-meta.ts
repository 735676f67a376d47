import { missingCorePlugin } from './errors.js'

export const CORE_PLUGIN = 'fastify-tenancy'

/** The peer range starts at 5.8.3, but that release of Fastify reports its version as 5.8.2. */
const FASTIFY_RANGE = '^5.8.2'

interface PluginMeta {
  readonly name: string
  readonly fastify: string
  readonly dependencies?: string[]
}

/**
 * Fastify checks dependencies before it calls a plugin, and throws an error of its own from inside `forEach`. Apps are
 * promised `BAD_OPTION` for a missing core plugin, so this list converts the error. If Fastify stops using `forEach`,
 * the boot still fails, with Fastify's error.
 */
function listCoreDependency (): string[] {
  function forEach (check: (name: string) => void): void {
    try {
      check(CORE_PLUGIN)
    } catch (cause) {
      throw missingCorePlugin(cause)
    }
  }
  return Object.defineProperty([CORE_PLUGIN], 'forEach', { value: forEach })
}

/** The metadata for fastify-plugin. Every plugin but the core depends on the core. */
export function pluginMeta (name: string): PluginMeta {
  return { name, fastify: FASTIFY_RANGE, ...name !== CORE_PLUGIN && { dependencies: listCoreDependency() } }
}
