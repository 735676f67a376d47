import type { FastifyInstance } from 'fastify'
import { missingCorePlugin } from '../shared/errors.js'
import type { Kernel } from './kernel.js'

export const kKernel: unique symbol = Symbol('fastify-tenancy.kernel')

/** The kernel of the core plugin that is registered on this instance or above it. */
export function getKernel (app: FastifyInstance): Kernel {
  const kernel = (app as { [kKernel]?: Kernel })[kKernel]
  if (kernel === undefined) throw missingCorePlugin()
  return kernel
}
