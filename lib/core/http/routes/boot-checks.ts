import type { FastifyInstance, RouteOptions } from 'fastify'
import { listInstanceHooks } from './fastify-internals.js'

/** Throws if the hook cannot work on this route. */
type BootCheck = (instance: FastifyInstance, route: RouteOptions) => void

const checks = new WeakMap<object, BootCheck>()

/** Has a request hook checked at boot, on each route that uses it, so that a mistake does not wait for a request. */
export function addBootCheck (hook: object, check: BootCheck): void {
  checks.set(hook, check)
}

/** Call it once every plugin has loaded. */
export function runBootChecks (instance: FastifyInstance, route: RouteOptions): void {
  const { onRequest, preParsing, preValidation, preHandler } = route
  for (const hook of [listInstanceHooks(instance), onRequest, preParsing, preValidation, preHandler].flat()) {
    checks.get(Object(hook))?.(instance, route)
  }
}
