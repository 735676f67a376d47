import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Socket } from 'node:net'
import type { Redis } from 'ioredis'
import { getSocket, hasUnansweredCommands } from './ioredis-internals.js'

/** The least time between two reconnections. Reads are served in between. */
const INTERVAL_MS = 1000
/** How long to wait for a moment in which none of the app's own commands is unanswered. */
const IDLE_WAIT_MS = 500
const POLL_MS = 5

const reconnectors = new WeakMap<Redis, Reconnector>()

/**
 * Makes a client connect again after its server has refused a command. A demoted primary keeps its connections open,
 * so the client would otherwise never reach the new primary. All users of one client share one reconnector.
 */
export class Reconnector {
  /** While this is true, send nothing: the connection is about to close. */
  isDraining = false
  /** How many refusals have been reported. */
  refusals = 0
  readonly #client: Redis
  #lastStart = -Infinity

  static for (client: Redis): Reconnector {
    let reconnector = reconnectors.get(client)
    if (reconnector === undefined) reconnectors.set(client, reconnector = new Reconnector(client))
    return reconnector
  }

  private constructor (client: Redis) {
    this.#client = client
  }

  reportRefusal (): void {
    this.refusals++
    const client = this.#client
    const socket = getSocket(client)
    if (this.isDraining || performance.now() - this.#lastStart < INTERVAL_MS) return
    if (client.status !== 'ready' || socket === undefined) return
    this.#lastStart = performance.now()
    this.isDraining = true
    this.#reconnect(socket).catch(() => {}).finally(() => { this.isDraining = false })
  }

  async #reconnect (socket: Socket): Promise<void> {
    const client = this.#client
    // A client that is set never to reconnect would stay closed.
    if (typeof client.options.retryStrategy?.(1) !== 'number') return
    const closed = new Promise((resolve) => socket.once('close', resolve))
    // The connection is drained first, because ioredis may send an unanswered command again, although it has run.
    // Replies come in order, so the reply to a ping shows that all earlier commands have been answered.
    await Promise.race([client.ping().catch(() => {}), closed])
    const deadline = performance.now() + IDLE_WAIT_MS
    while (!socket.destroyed && hasUnansweredCommands(client) && performance.now() < deadline) await sleep(POLL_MS)
    if (socket.destroyed || getSocket(client) !== socket) return
    client.disconnect(true)
    await closed
  }
}
