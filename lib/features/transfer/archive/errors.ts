import { TenancyError } from '../../../shared/errors.js'

export function badArchive (reason: string, cause?: unknown): TenancyError {
  return new TenancyError('BAD_ARCHIVE', `The archive is refused: ${reason}`, { cause })
}

/** For an archive that is not as an export wrote it. */
export function damaged (reason: string, cause?: unknown): TenancyError {
  return badArchive(`${reason}. Use an intact copy, or export the tenant again`, cause)
}
