// What the `*-internals.ts` files share. Each gathers our use of one library's undocumented parts, and has a probe that
// exercises those parts at boot. If a new version changed them, a render could read templates from the wrong folder.
import { TenancyError } from '../../../shared/errors.js'

/** An npm package, and a major version of it that is known to work. */
export interface Library {
  readonly name: string
  readonly major: number
}

export function unsupportedLibraryError ({ name, major }: Library, cause?: unknown): TenancyError {
  return new TenancyError(
    'UNSUPPORTED',
    `This release of fastify-tenancy cannot keep tenants' templates apart with this version of ${name}. ` +
      `Upgrade fastify-tenancy, or run: npm install ${name}@${major}`,
    { cause }
  )
}

/** Throws `UNSUPPORTED` if the probe returns false or throws. */
export function assertSupported (library: Library, probe: () => boolean): void {
  try {
    if (probe()) return
  } catch (cause) {
    throw unsupportedLibraryError(library, cause)
  }
  throw unsupportedLibraryError(library)
}
