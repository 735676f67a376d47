// Parses and validates the command line.
import { parseArgs } from 'node:util'
import { quote } from '../shared/text.js'
import { COMMANDS } from './commands/index.js'
import { usageError } from './failure.js'
import { COMMON_OPTIONS, OPTIONS, type OptionName, type Options } from './options.js'
import type { Command } from './types.js'

export interface Invocation {
  /** `undefined` only with `--help` or `--version`. */
  readonly command: Command | undefined
  readonly args: readonly string[]
  readonly options: Options
}

const CONFIG = Object.fromEntries(Object.entries(OPTIONS).map(([name, { value }]) => [name, {
  type: value === undefined ? 'boolean' as const : 'string' as const,
  ...(name === 'help' || name === 'yes') && { short: name.charAt(0) }
}]))

/** A command with its arguments, such as `domain add TENANT HOST`. */
export const formatSynopsis = ({ name, args }: Command): string => [name, ...args].join(' ')

export function parseArguments (argv: readonly string[]): Invocation {
  const { positionals, tokens } = parseArgs({ args: [...argv], options: CONFIG, strict: false, tokens: true })
  const given = new Map<OptionName, string[]>()
  for (const token of tokens) {
    if (token.kind !== 'option') continue
    const { rawName, value, inlineValue } = token
    if (!Object.hasOwn(OPTIONS, token.name)) {
      throw usageError(`There is no option ${quote(rawName)}. See fastify-tenancy --help`)
    }
    const name = token.name as OptionName
    if (OPTIONS[name].value === undefined && value !== undefined) throw usageError(`${rawName} takes no value`)
    if (OPTIONS[name].value !== undefined && (value === undefined || (!inlineValue && value.startsWith('-')))) {
      throw usageError(`${rawName} needs a value. Write one that starts with a hyphen as ${rawName}=VALUE`)
    }
    given.set(name, [...given.get(name) ?? [], value ?? ''])
  }
  const options: Options = Object.fromEntries(
    [...given].map(([name, values]) => [name, OPTIONS[name].parse(values, `--${name}`)])
  )
  const words = positionals[0] === 'help' ? positionals.slice(1) : positionals
  const command = COMMANDS.find(({ name }) => name.split(' ').every((word, index) => words[index] === word))
  if (options.help === true || words !== positionals) return { command, args: [], options: { ...options, help: true } }
  if (options.version === true) return { command, args: [], options }
  if (command === undefined) throw unknownCommandError(words[0])

  const stray = [...given.keys()].find((name) => !COMMON_OPTIONS.includes(name) && !command.options.includes(name))
  if (stray !== undefined) {
    throw usageError(`${command.name} has no option --${stray}. See fastify-tenancy ${command.name} --help`)
  }
  return checkInvocation(command, words.slice(command.name.split(' ').length), options)
}

function unknownCommandError (word: string | undefined): Error {
  const meant = COMMANDS.filter(({ name }) => name.startsWith(`${word} `))
  if (meant.length > 0) return usageError(`Use ${meant.map(formatSynopsis).join(', or ')}`)
  return usageError(
    `${word === undefined ? 'Name a command' : `There is no command ${quote(word)}`}. See fastify-tenancy --help`
  )
}

/** Checks the arguments and the combinations of options. `TENANT...` arguments are merged into `--tenants`. */
function checkInvocation (command: Command, args: string[], given: Options): Invocation {
  const takesNames = command.args[0] === 'TENANT...'
  const options = takesNames && args.length > 0
    ? { ...given, tenants: [...OPTIONS.tenants.parse(args, 'TENANT'), ...(given.tenants ?? [])] }
    : given
  const hasWrongCount = command.args[0] === 'TABLE...'
    ? args.length === 0 && options.all === undefined
    : args.length !== command.args.length
  const hasWrongArguments = takesNames
    ? options.tenants === undefined && options.all === undefined
    : hasWrongCount || args.some((arg) => arg.trim() === '')
  if (hasWrongArguments) {
    const hint = !takesNames && command.options.includes('tenants') ? ' [--tenants A,B]' : ''
    throw usageError(`Use fastify-tenancy ${formatSynopsis(command)}${hint}`)
  }
  for (const other of ['all', 'central', 'status'] as const) {
    if (options.tenants !== undefined && options[other] !== undefined) {
      throw usageError(`Name tenants or give --${other}, and not both`)
    }
  }
  const asksForBaseline = (options.baseline ?? options.through) !== undefined
  if (command.options.includes('adopt') && asksForBaseline && options.adopt === undefined) {
    throw usageError('--baseline and --through need --adopt')
  }
  return { command, args: takesNames ? [] : args, options }
}
