import { once } from 'node:events'
import { connect } from 'node:net'
import { hostOf, idOf, TENANTS } from '../http/tenants.js'

const CONNECTIONS = 50
/** It shares no factor with the number of tenants, so the load reaches them all, and not in the order made. */
const STRIDE = 3571

export interface Load {
  /** Sends so many requests, and rejects if an answer is wrong. */
  send (count: number): Promise<void>
  readonly sent: number
  close (): void
}

/** Plain sockets, because Node's HTTP client is too slow to keep a server busy. */
export async function openLoad (port: number): Promise<Load> {
  const sockets = Array.from({ length: CONNECTIONS }, () => connect(port, '127.0.0.1').setNoDelay().setEncoding('utf8'))
  await Promise.all(sockets.map(async (socket) => await once(socket, 'connect')))
  let sent = 0
  return {
    async send (count) {
      const end = sent + count
      await Promise.all(sockets.map(async (socket) => {
        while (sent < end) {
          const index = sent++ * STRIDE % TENANTS
          socket.write(`GET / HTTP/1.1\r\nHost: ${hostOf(index)}\r\n\r\n`)
          let answer = ''
          while (!answer.endsWith('}')) answer += (await once(socket, 'data'))[0]
          if (!answer.endsWith(`{"id":"${idOf(index)}"}`)) throw new Error(`${hostOf(index)} got ${answer}`)
        }
      }))
    },
    get sent () { return sent },
    close () { for (const socket of sockets) socket.destroy() }
  }
}
