// Loads the user's app file and boots the app, without letting it listen.
import { subscribe } from 'node:diagnostics_channel'
import Fastify, { type FastifyInstance, type FastifyPluginAsync } from 'fastify'
import { getKernel, kKernel } from '../core/get-kernel.js'
import type { Tenancy } from '../core/tenancy.js'
import { isObject } from '../shared/checks.js'
import { isMemoryStore } from '../stores/memory/memory-store.js'
import { CliError, formatFailure, toFailure } from './failure.js'
import { importExports } from './modules.js'
import { RouteList } from './route-list.js'
import type { CommandContext } from './types.js'

export interface LoadedApp {
  readonly instance: FastifyInstance
  readonly tenancy: Tenancy
  readonly hasMemoryStore: boolean
  listRoutes: CommandContext['listRoutes']
  close (): Promise<void>
}

type Warn = (text: string) => void

/**
 * Intercepts every Fastify instance that is created from now on: records its routes, and replaces `listen()` with a
 * warning. The returned array fills with the instances' encapsulated contexts as plugins are registered.
 */
function watchInstances (warn: Warn, routes: RouteList): FastifyInstance[] {
  const contexts: FastifyInstance[] = []
  subscribe('fastify.initialization', (message) => {
    const { fastify } = message as { fastify: FastifyInstance }
    fastify.addHook('onRegister', (context) => { contexts.push(context) })
    routes.watch(fastify)
    Object.assign(fastify, {
      async listen (...args: unknown[]) {
        warn(
          'The app called listen(), which was skipped. ' +
            'Move the call to another file, or leave it out where FASTIFY_TENANCY_CLI is set'
        )
        const callback = args.at(-1)
        if (typeof callback === 'function') callback(null, '')
        return ''
      }
    })
  })
  return contexts
}

/** Calls the file's `buildApp()`, or else registers its default export on a new instance that logs only warnings. */
async function createInstance (file: string, exported: Record<string, unknown>, warn: Warn): Promise<FastifyInstance> {
  if (typeof exported.buildApp === 'function') {
    const app: unknown = await exported.buildApp()
    if (isObject(app) && typeof app.ready === 'function' && typeof app.hasDecorator === 'function') {
      return app as unknown as FastifyInstance
    }
    throw new CliError('BAD_APP', `buildApp() of ${file} must return the Fastify instance`)
  }
  if (typeof exported.default !== 'function') {
    throw new CliError('BAD_APP', `${file} must export a Fastify plugin as its default, or a function buildApp()`)
  }
  const options = isObject(exported.options) ? exported.options : {}
  const write = (line: string): void => {
    const { msg = 'The app logged a line with no message', err } = JSON.parse(line)
    warn(err === undefined ? msg : `${msg}: ${formatFailure(toFailure(err))}`)
  }
  const app = Fastify({ ...options, loggerInstance: undefined, logger: { level: 'warn', stream: { write } } })
  app.register(exported.default as FastifyPluginAsync, options)
  return app
}

function hasMemoryStore (app: FastifyInstance): boolean {
  return app.hasDecorator(kKernel) && isMemoryStore(getKernel(app).settings.store)
}

export async function loadApp (file: string, warn: Warn): Promise<LoadedApp> {
  const routes = new RouteList()
  const contexts = watchInstances(warn, routes)
  const exported = await importExports(file, 'BAD_APP')
  let root: FastifyInstance
  try {
    root = await createInstance(file, exported, warn)
    await root.ready()
  } catch (cause) {
    throw cause instanceof CliError ? cause : new CliError('BAD_APP', 'The app failed to boot', cause)
  }
  const descendants = contexts.filter((context) => Object.prototype.isPrototypeOf.call(root, context))
  const [registered, other] = [root, ...descendants].filter((context) => Object.hasOwn(context, 'tenancy'))
  if (registered === undefined) {
    throw new CliError('PLUGIN_MISSING', `The app in ${file} does not register fastify-tenancy`)
  }
  if (other !== undefined) {
    throw new CliError(
      'BAD_APP',
      `The app in ${file} registers fastify-tenancy more than once. Point --app at the plugin that you mean`
    )
  }
  return {
    instance: registered,
    tenancy: registered.tenancy,
    hasMemoryStore: hasMemoryStore(registered),
    listRoutes: async (tenant) => await routes.list(root, getKernel(registered), tenant),
    close: async () => await root.close()
  }
}
