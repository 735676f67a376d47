import { synopsis } from './arguments.js'
import { COMMANDS } from './commands/index.js'
import { EXIT } from './failure.js'
import { table } from './format.js'
import { COMMON_OPTIONS, OPTIONS } from './options.js'
import type { Command, Outcome } from './types.js'

const indented = (rows: string[][]): string[] => table(rows).map((line) => `  ${line}`)

export function helpFor (command: Command | undefined): Outcome {
  const options = indented(
    [...(command?.options ?? []), ...COMMON_OPTIONS].map((name) => [
      `--${name} ${OPTIONS[name].value ?? ''}`,
      OPTIONS[name].help
    ])
  )
  const head =
    command === undefined
      ? [
          'Usage: fastify-tenancy COMMAND [options]',
          '',
          'Commands:',
          ...indented(COMMANDS.map((each) => [synopsis(each), each.summary]))
        ]
      : [`Usage: fastify-tenancy ${synopsis(command)} [options]`, '', command.summary]
  const lines = [...head, '', 'Options:', ...options]
  return { code: EXIT.ok, json: { help: lines }, lines }
}
