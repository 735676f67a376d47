// The check at boot that the undocumented parts of Drizzle which this package uses are still there. They are listed in
// the files of this name in v0/, v1/ and schema/.
import { TenancyError } from '../../../shared/errors.js'
import { hasKnownBuilders } from './schema/drizzle-internals.js'
import { isKnownDrizzle0 } from './v0/drizzle-internals.js'
import { isKnownDrizzle1 } from './v1/drizzle-internals.js'
import { IS_DRIZZLE_1 } from './version.js'

/** Runs at boot, so that a Drizzle with other internals stops the app and does not fail its queries. */
export function assertKnownDrizzle (): void {
  let cause: unknown
  try {
    if ((IS_DRIZZLE_1 ? isKnownDrizzle1() : isKnownDrizzle0()) && hasKnownBuilders()) return
  } catch (error) {
    cause = error
  }
  throw new TenancyError(
    'UNSUPPORTED',
    'This version of drizzle-orm works in a way that this release does not know. Use drizzle-orm 0.45 or 1.0.0-rc.6, ' +
      'or upgrade fastify-tenancy',
    { cause }
  )
}
