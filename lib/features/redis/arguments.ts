import type { Argument } from './key-prefixers.js'

export type Callback = (error: Error | null, result?: unknown) => void

export function takeCallback (args: unknown[]): Callback | undefined {
  return typeof args[args.length - 1] === 'function' ? args.pop() as Callback : undefined
}

export function withCallback<T> (result: Promise<T>, callback: Callback | undefined): Promise<T> {
  if (callback !== undefined) result.then((value) => callback(null, value), callback)
  return result
}

function toPairs (value: object): unknown[] {
  return (value instanceof Map ? [...value] : Object.entries(value)).flat()
}

/**
 * Flattens arguments as ioredis would, so that ioredis cannot shift them after the keys have been prefixed. `objectAt`
 * is the position at which an object or a Map may stand for pairs. `given` may be changed, but no array inside it is.
 */
export function flatten (given: unknown[], objectAt?: number): Argument[] {
  let args = given.some(Array.isArray) ? given.flat() : given
  if (objectAt === args.length - 1) {
    const last = args[objectAt]
    if (typeof last === 'object' && last !== null && !Buffer.isBuffer(last)) {
      args = [...args.slice(0, objectAt), ...toPairs(last)]
    }
  }
  for (let at = 0; at < args.length; at++) {
    const arg = args[at]
    if (typeof arg !== 'string' && typeof arg !== 'number' && !Buffer.isBuffer(arg)) args[at] = String(arg ?? '')
  }
  return args as Argument[]
}
