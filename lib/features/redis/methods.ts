import { TenancyError } from '../../shared/errors.js'
import { quote } from '../../shared/text.js'
import { flatten } from './arguments.js'
import { COMMANDS, SCRIPTS } from './commands.js'
import { unsafeCommand, type Argument, type KeyPrefixer } from './key-prefixers.js'
import { STRIPS, type Strip } from './replies.js'

/** Describes one command method of ioredis. It is built once, and not for each call. */
export interface Method {
  readonly name: string
  readonly prefixKeys: KeyPrefixer
  readonly strip: Strip | undefined
  readonly objectAt: number | undefined
  readonly isScript: boolean
  /** The command's name as it was given to `call()`. The shape of some ioredis replies depends on its letter case. */
  readonly called: string | undefined
}

const OBJECT_AT: Readonly<Record<string, number>> = { mset: 0, msetnx: 0, hset: 1, hmset: 1 }

function buildMethodTable (suffix: string): Map<string, Method> {
  return new Map(
    Object.entries({ ...COMMANDS, ...SCRIPTS }).map(([command, prefixKeys]) => [
      command,
      {
        name: command + suffix,
        prefixKeys,
        strip: STRIPS[command],
        objectAt: OBJECT_AT[command],
        isScript: command in SCRIPTS,
        called: undefined
      }
    ])
  )
}

const TEXT = buildMethodTable('')
const BINARY = buildMethodTable('Buffer')

function createRefusingMethod (command: string): Method {
  const prefixKeys = (): never => { throw unsafeCommand(`The command ${quote(command.toUpperCase())}`) }
  return { name: command, prefixKeys, strip: undefined, objectAt: undefined, isScript: false, called: undefined }
}

export function findMethod (command: string, isBinary: boolean): Method {
  return (isBinary ? BINARY : TEXT).get(command.toLowerCase()) ?? createRefusingMethod(command)
}

/**
 * Defines a method on the prototype for each allowed command, and a method that throws for every other name in
 * `others`.
 */
export function defineMethods<This extends object> (
  prototype: This,
  others: readonly string[],
  run: (self: This, method: Method, args: unknown[]) => unknown
): void {
  const define = (name: string, value: (this: This, ...args: unknown[]) => unknown): void => {
    if (!(name in prototype)) Object.defineProperty(prototype, name, { value, writable: true, configurable: true })
  }
  for (const command of [...TEXT.keys(), ...others]) {
    const text = findMethod(command, false)
    const binary = findMethod(command, true)
    define(command, function (...args) { return run(this, text, args) })
    define(`${command}Buffer`, function (...args) { return run(this, binary, args) })
  }
  define('call', function (command, ...args) {
    const called = String(command)
    return run(this, { ...findMethod(called, false), called }, args)
  })
  // This calls the command's own method, because with auto-pipelining, `callBuffer` in ioredis 5 shifts its arguments.
  define('callBuffer', function (command, ...args) { return run(this, findMethod(String(command), true), args) })
}

export function prefixArguments (method: Method, given: unknown[], prefix: string, allowScripts: boolean): Argument[] {
  if (method.isScript && !allowScripts) {
    throw unsafeCommand('A script', 'Set allowScripts if yours touch only the keys that they declare')
  }
  const args = flatten(given, method.objectAt)
  method.prefixKeys(args, prefix)
  return args
}

type Commander = Record<string, ((...args: unknown[]) => Promise<unknown>) | undefined>

/** `target` is an ioredis client or pipeline. */
export function invoke (target: object, method: Method, args: Argument[]): Promise<unknown> {
  const send = (target as Commander)[method.called === undefined ? method.name : 'call']
  if (send === undefined) throw new TenancyError('UNSUPPORTED', `This version of ioredis has no method ${method.name}`)
  return method.called === undefined ? send.call(target, args) : send.call(target, method.called, args)
}
