import { parseArguments } from './arguments.js'
import { EXIT, failed } from './failure.js'
import { appFileOf, existingFile, loaderFlags, nearestManifest } from './files.js'
import { helpFor } from './help.js'
import { supervise } from './supervisor.js'
import { Terminal } from './terminal.js'
import type { Outcome } from './types.js'

async function outcomeOf (argv: readonly string[], terminal: Terminal): Promise<Outcome> {
  const { command, args, options } = parseArguments(argv)
  if (options.version === true) {
    const version = String(nearestManifest(import.meta.dirname)?.content.version)
    return { code: EXIT.ok, json: { version }, lines: [version] }
  }
  if (command === undefined || options.help === true) return helpFor(command)
  const app = appFileOf(options.app)
  const scripts = args
    .filter((_, index) => command.args[index] === 'SCRIPT')
    .map((path) => existingFile('script', path))
  return await supervise(terminal, {
    args: [app, ...argv],
    flags: loaderFlags([app, ...scripts]),
    sharesStdout: scripts.length > 0 && options.json !== true,
    isAgreed: options.yes === true
  })
}

/** Resolves to the exit code, once the output is written. */
export async function main (argv: readonly string[]): Promise<number> {
  // Not from the parsed options, since a failure to parse them is reported as JSON too.
  const terminal = new Terminal(argv.includes('--json'))
  const outcome = await outcomeOf(argv, terminal).catch(failed)
  return await terminal.finish(outcome) ? outcome.code : outcome.code || EXIT.failed
}
