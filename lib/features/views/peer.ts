// Loads @fastify/view, which is an optional peer dependency.
import type { FastifyPluginAsync } from 'fastify'
import { TenancyError } from '../../shared/errors.js'
import type { TemplateSettings } from './settings.js'

/** The name under which @fastify/view decorates. It adds the same name with `Async` to replies. */
export const INNER_DECORATOR = 'tenancyView'

// Typed as a string, so that the compiler does not load the package's declarations of `view`, which clash with ours.
const PEER: string = '@fastify/view'

export async function loadFastifyView (): Promise<FastifyPluginAsync> {
  try {
    return (await import(PEER) as { default: FastifyPluginAsync }).default
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw cause
    throw new TenancyError('BAD_OPTION', `The option engine needs the package ${PEER}. Run: npm install ${PEER}`, {
      cause
    })
  }
}

/**
 * @fastify/view merges the context, minifies and sends. Every page reaches it as a function, so it gets an empty
 * stand-in for the engine: it would reconfigure the real one, which belongs to the app.
 */
export function buildPeerOptions (settings: TemplateSettings): object {
  return { ...settings.delegated, engine: { ejs: {} }, root: settings.root, propertyName: INNER_DECORATOR }
}
