// The undocumented behaviour of @fastify/view that we rely on: when its engine is EJS, a page may be a function. It
// calls that function with the merged context, awaits the result, and never touches the engine.
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import { unsupportedLibraryError } from './unsupported.js'

type Render = (page: (context: { probe?: string }) => Promise<string | undefined>, data: object) => Promise<unknown>

const LIBRARY = { name: '@fastify/view', major: 12 }
const PROBE_DECORATOR = 'tenancyViewProbe'

/**
 * Builds the options with which @fastify/view only merges the context, minifies and sends. It gets an empty stand-in
 * for the engine, because it would reconfigure the real one, which belongs to the app.
 */
export function buildFastifyViewOptions (delegated: object, root: string, propertyName: string): object {
  return { ...delegated, engine: { ejs: {} }, root, propertyName }
}

/**
 * Checks that a function is accepted as a page. The probe has a registration of its own, in an encapsulated context, so
 * that the app's `defaultContext` and minifier do not run at boot.
 */
export async function checkFastifyViewInternals (
  app: FastifyInstance,
  fastifyView: FastifyPluginAsync,
  root: string
): Promise<void> {
  await app.register(async function probeFastifyView (child) {
    let html: unknown
    try {
      await child.register(fastifyView, buildFastifyViewOptions({}, root, PROBE_DECORATOR))
      const render: Render = Reflect.get(child, PROBE_DECORATOR)
      html = await render(async (context) => context.probe, { probe: 'rendered' })
    } catch (cause) {
      throw unsupportedLibraryError(LIBRARY, cause)
    }
    if (html !== 'rendered') throw unsupportedLibraryError(LIBRARY)
  })
}
