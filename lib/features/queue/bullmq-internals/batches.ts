import type { Redis } from 'ioredis'

/** A full batch is sent at once, so that Redis works on it while the next is built. */
const MAX_CALLS = 5

type Send = (args: unknown[]) => Promise<unknown>

interface Call {
  readonly args: unknown[]
  readonly resolve: (reply: unknown) => void
  readonly reject: (error: unknown) => void
}

/**
 * Turns a script into one that runs it for several calls. ARGV is a result of `encodeCalls`. An error in one call is
 * that call's reply. If nothing was written, an error is the reply to all, because the connection must see a server's
 * refusal to send the command again.
 */
export function toBatchScript (prelude: string, lua: string, numberOfKeys: number): string {
  return `${prelude}
local function run (KEYS, ARGV)
${lua}
end
local replies, firstError, keys, args, at = {}, nil, {}, {}, 1
while ARGV[at] do
  local changes = ARGV[at]
  for i = 1, #changes do
    local index = string.byte(changes, i)
    if index <= ${numberOfKeys} then keys[index] = ARGV[at + i] else args[index - ${numberOfKeys}] = ARGV[at + i] end
  end
  local isDone, reply = pcall(run, keys, args)
  if not isDone then
    reply = { err = type(reply) == 'table' and reply.err or tostring(reply) }
    firstError = firstError or reply
  end
  replies[#replies + 1] = reply or false
  at = at + #changes + 1
end
return not redis.hasAddedEvent() and firstError or replies`
}

/**
 * The calls of a batch have equally many arguments, and most are the same keys. So each call is sent as a text with
 * one character for the index of each argument that differs from the previous call, followed by those arguments.
 */
function encodeCalls (calls: readonly Call[]): unknown[] {
  const encoded: unknown[] = []
  let previous: unknown[] | undefined
  for (const { args } of calls) {
    const at = encoded.push('') - 1
    for (const [index, value] of args.entries()) {
      if (previous !== undefined && value === previous[index]) continue
      encoded[at] += String.fromCharCode(index + 1)
      encoded.push(value)
    }
    previous = args
  }
  return encoded
}

/**
 * Sends the calls of a script that are made in one tick, for one queue, as one command. That pays for the prelude once,
 * and saves system calls. Commands keep their order, because any other command first sends the pending batch.
 */
export class Batches {
  #calls: Call[] = []
  #send: Send | undefined

  constructor (client: Redis) {
    const sendCommand = client.sendCommand.bind(client)
    client.sendCommand = (...args) => {
      this.#flush()
      return sendCommand(...args)
    }
  }

  /** `send` runs a script from `toBatchScript`. The first of `args` is a key of the queue. */
  add (send: Send, args: unknown[]): Promise<unknown> {
    const pending = this.#calls[0]?.args
    if (send !== this.#send || args[0] !== pending?.[0] || args.length !== pending?.length) this.#flush()
    this.#send = send
    return new Promise((resolve, reject) => {
      const count = this.#calls.push({ args, resolve, reject })
      if (count === MAX_CALLS) this.#flush()
      else if (count === 1) process.nextTick(this.#flush)
    })
  }

  readonly #flush = (): void => {
    const calls = this.#calls
    if (calls[0] === undefined) return
    this.#calls = []
    this.#send?.([calls[0].args[0], ...encodeCalls(calls)]).then((replies) => {
      for (const [index, { resolve, reject }] of calls.entries()) {
        const reply = (replies as unknown[])[index]
        if (reply instanceof Error) reject(reply)
        else resolve(reply)
      }
    }, (error: unknown) => {
      for (const { reject } of calls) reject(error)
    })
  }
}
