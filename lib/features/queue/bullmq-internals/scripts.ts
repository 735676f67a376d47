// Makes BullMQ's Lua scripts fair, and adds the plugin's own operations on a queue.
import type { Redis } from 'ioredis'
import { Batches, toBatchScript } from './batches.js'
import { ADMISSION_OPERATIONS } from './lua/admission-operations.js'
import { CHECK_OPERATIONS } from './lua/check-operations.js'
import { HOOKS } from './lua/hooks.js'
import { IMPORT } from './lua/import.js'
import { LAYOUT } from './lua/layout.js'
import { ROUNDS } from './lua/rounds.js'
import { SLOTS } from './lua/slots.js'
import { TAKE } from './lua/take.js'
import { TENANT_OPERATIONS } from './lua/tenant-operations.js'

const COMMAND = 'tenancyQueueOperation'
/** The scripts that run once for each job. */
const BATCHED = /^(?:add(?:Standard|Prioritized|Delayed)Job|moveToFinished):/
const LIBRARY = LAYOUT + ROUNDS + IMPORT + SLOTS
const PRELUDE = `local redis = (function ()${LIBRARY}${TAKE}${HOOKS}end)()\n`
const OPERATIONS = `${LIBRARY}local operations = {}${ADMISSION_OPERATIONS}${CHECK_OPERATIONS}${TENANT_OPERATIONS}
return operations[ARGV[1]](unpack(ARGV, 2))`

type Flag = 0 | 1

/** The signatures of the functions in the files `lua/*-operations.ts`. */
export interface Operations {
  block (tag: string, scope: string, now: number, wait: number): null
  noteDeleted (tag: string, now: number): null
  park (id: string, token: string, scope: string, now: number, wait: number, isDeleted: Flag): null
  preparePostponing (id: string, token: string): Flag
  giveBack (id: string, token: string): null
  admit (id: string, token: string, scope: string, limit: number): Flag
  claimChecks (
    now: number, count: number, interval: number, longestWait: number
  ): [due: number, claimed: Array<[tag: string, scope: string]>]
  hastenChecks (...tag: [string] | []): unknown
  unblock (tag: string, ...limit: [number] | []): null
  checkIndexes (tag: string): [isImported: Flag, event: string, mayLackJobs: Flag, mayHaveSurplus: Flag]
  fillIndexes (state: string, cursor: string): string
  noteFilled (event: string): null
  pruneIndex (tag: string, state: string, cursor: string): string
  notePruned (tag: string, event: string): null
  count (tag: string, ...states: string[]): number[]
  list (tag: string, state: string, from: number, to: number): string[]
  getWaitingState (id: string): 'waiting' | 'prioritized'
  wasKeptForRestore (id: string, addedAt: number): Flag
  pause (tag: string): null
  resume (tag: string): null
  isPaused (tag: string): Flag
  drain (tag: string, state: string, skip: number, count: number): [seen: number, kept: number]
  purgeJobs (tag: string, ...ids: string[]): number
  purgeIndexes (tag: string): null
  countUnfinished (
    tag: string, now: number, deadline: number
  ): Array<[queue: string, waiting: number, active: number, delayed: number, isPaused: Flag]>
}

/** Runs one atomic operation on a queue. */
export type Operate = <Name extends keyof Operations>(
  name: Name,
  ...args: Parameters<Operations[Name]>
) => Promise<ReturnType<Operations[Name]>>

/**
 * Call this before BullMQ gets the client. BullMQ defines its scripts on it, and those that change a job, which are
 * those that add an event, get the prelude.
 */
export function installScripts (client: Redis): void {
  const define = client.defineCommand.bind(client)
  define(COMMAND, { numberOfKeys: 1, lua: OPERATIONS })
  const batches = new Batches(client)
  client.defineCommand = (name, definition) => {
    const { lua, numberOfKeys = 0 } = definition
    define(name, lua.includes('XADD') ? { ...definition, lua: PRELUDE + lua } : definition)
    if (!BATCHED.test(name)) return
    define(`${name}:batch`, { numberOfKeys: 1, lua: toBatchScript(PRELUDE, lua, numberOfKeys) })
    const send = Reflect.get(client, `${name}:batch`).bind(client)
    const sendAlone = Reflect.get(client, name)
    // A pipeline borrows this method, and must get the command itself.
    Reflect.set(client, name, function (this: unknown, args: unknown[]) {
      return this === client ? batches.add(send, args) : sendAlone.call(this, args)
    })
  }
}

/** `queueKey` is BullMQ's prefix, a colon and the queue's name. */
export function bindOperations (client: Redis, queueKey: string): Operate {
  return (name, ...args) => Reflect.get(client, COMMAND).call(client, `${queueKey}:`, name, ...args)
}
