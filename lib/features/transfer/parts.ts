import type { FastifyBaseLogger } from 'fastify'
import type { Kernel } from '../../core/kernel.js'
import type { DatabaseTransfer, TransferContext } from '../../core/transfer-types.js'
import type { TransferSettings } from './settings.js'

/** What one call of the plugin works with. */
export interface TransferParts {
  readonly kernel: Kernel
  /** `undefined` if the app has no database plugin. */
  readonly database: DatabaseTransfer | undefined
  readonly settings: TransferSettings
  readonly log: FastifyBaseLogger
  readonly context: TransferContext
  /** The call's option of that name. */
  readonly secrets: boolean | undefined
}
