import { parseArguments } from './arguments.js'
import { EXIT, toErrorOutcome } from './failure.js'
import { findPackageJson, getLoaderFlags, requireFile, resolveAppFile } from './files.js'
import { buildHelp } from './help.js'
import { supervise } from './supervisor.js'
import { Terminal } from './terminal.js'
import type { Outcome } from './types.js'

async function dispatch (argv: readonly string[], terminal: Terminal): Promise<Outcome> {
  const { command, args, options } = parseArguments(argv)
  if (options.version === true) {
    const version = String(findPackageJson(import.meta.dirname)?.content.version)
    return { code: EXIT.ok, json: { version }, lines: [version] }
  }
  if (command === undefined || options.help === true) return buildHelp(command)
  const warn = (text: string): void => terminal.printToStderr([`warning: ${text}`])
  const outcome = await command.runWithoutApp?.({ args, options, warn })
  if (outcome !== undefined) return outcome
  const app = resolveAppFile(options.app, command.options.includes('url') ? '. With --url, no app is needed' : '')
  const scripts = args
    .filter((_, index) => command.args[index] === 'SCRIPT')
    .map((path) => requireFile('script', path))
  return await supervise(terminal, {
    args: [app, ...argv],
    flags: getLoaderFlags([app, ...scripts]),
    sharesStdin: command.readsStdin === true,
    sharesStdout: command.readsStdin === true || (scripts.length > 0 && options.json !== true),
    isConfirmed: options.yes === true,
    onInterrupt: command.onInterrupt
  })
}

/**
 * Runs the command line, and resolves to the exit code once the output is written. Help and the version are answered in
 * this process. A command that needs the app runs in a worker process, which loads it.
 */
export async function main (argv: readonly string[]): Promise<number> {
  // Look for --json in the raw arguments, because a failure to parse them must be reported as JSON too.
  const terminal = new Terminal(argv.includes('--json'))
  const outcome = await dispatch(argv, terminal).catch(toErrorOutcome)
  return await terminal.finish(outcome) ? outcome.code : outcome.code || EXIT.failed
}
