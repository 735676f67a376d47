// Recognises the replies of a server that cannot serve at present, as opposed to errors in a command.
import { isReplyError } from './ioredis-internals.js'

/** After these, the same address may lead to another server that does serve. */
const FAILOVER_CODES = new Set(['READONLY', 'MASTERDOWN', 'NOREPLICAS', 'LOADING', 'MISCONF', 'BUSY', 'UNBLOCKED'])
const OTHER_CODES = new Set(['OOM', 'NOAUTH', 'WRONGPASS', 'TRYAGAIN', 'CLUSTERDOWN'])

/** The text that Redis puts before the code of an error in `EXEC`, and that Redis 6 puts before one in a script. */
const WRAPPER =
  /^(?:EXECABORT Transaction discarded because of: -?|(?:ERR Error running script .*?)?@user_script: ?\d+: -)/

/** The codes in an error reply. An aborted transaction also has those of the commands that could not be queued. */
function listCodes (error: unknown): string[] {
  if (!(error instanceof Error) || !isReplyError(error)) return []
  const queued = 'previousErrors' in error && Array.isArray(error.previousErrors) ? error.previousErrors : []
  return [error.message.replace(WRAPPER, '').split(' ', 1)[0] ?? '', ...queued.flatMap(listCodes)]
}

export function hasReplyCode (error: unknown, code: string): boolean {
  return listCodes(error).includes(code)
}

/** Whether the server refused a command because of its own state. */
export function isRefusal (error: unknown): boolean {
  return listCodes(error).some((code) => FAILOVER_CODES.has(code) || OTHER_CODES.has(code))
}

/** Whether the error is a refusal that a new connection may cure. */
export function needsNewConnection (error: unknown): boolean {
  return listCodes(error).some((code) => FAILOVER_CODES.has(code))
}
