// Loads @fastify/view, which is an optional peer dependency.
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import { TenancyError } from '../../shared/errors.js'
import { buildFastifyViewOptions, checkFastifyViewInternals } from './engines/fastify-view-internals.js'
import type { TemplateSettings } from './settings.js'

/** The name under which @fastify/view decorates. It adds the same name with `Async` to replies. */
export const INNER_DECORATOR = 'tenancyView'

// Typed as a string, so that the compiler does not load the package's declarations of `view`, which clash with ours.
const PEER: string = '@fastify/view'

async function loadFastifyView (): Promise<FastifyPluginAsync> {
  try {
    return (await import(PEER) as { default: FastifyPluginAsync }).default
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw cause
    throw new TenancyError('BAD_OPTION', `The option engine needs the package ${PEER}. Run: npm install ${PEER}`, {
      cause
    })
  }
}

/** Registers @fastify/view under our private name, after checking that this version works as we need. */
export async function registerFastifyView (app: FastifyInstance, { delegated, root }: TemplateSettings): Promise<void> {
  const fastifyView = await loadFastifyView()
  await checkFastifyViewInternals(app, fastifyView, root)
  await app.register(fastifyView, buildFastifyViewOptions(delegated, root, INNER_DECORATOR))
}
