import { formatSynopsis } from './arguments.js'
import { COMMANDS } from './commands/index.js'
import { EXIT } from './failure.js'
import { formatTable } from './format.js'
import { COMMON_OPTIONS, OPTIONS } from './options.js'
import type { Command, Outcome } from './types.js'

const formatIndented = (rows: string[][]): string[] => formatTable(rows).map((line) => `  ${line}`)

function formatUsage (command: Command | undefined): string[] {
  if (command !== undefined) return [`Usage: fastify-tenancy ${formatSynopsis(command)} [options]`, '', command.summary]
  const commands = formatIndented(COMMANDS.map((each) => [formatSynopsis(each), each.summary]))
  return ['Usage: fastify-tenancy COMMAND [options]', '', 'Commands:', ...commands]
}

/** Builds the help of one command, or with no command the list of all. */
export function buildHelp (command: Command | undefined): Outcome {
  const names = [...(command?.options ?? []), ...COMMON_OPTIONS]
  const options = formatIndented(names.map((name) => [`--${name} ${OPTIONS[name].value ?? ''}`, OPTIONS[name].help]))
  const lines = [...formatUsage(command), '', 'Options:', ...options]
  return { code: EXIT.ok, json: { help: lines }, lines }
}
