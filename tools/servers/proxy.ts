import { once } from 'node:events'
import { connect, createServer, type AddressInfo, type Socket } from 'node:net'

export interface TcpProxy {
  readonly port: number
  /** `target`, by way of the proxy. */
  readonly url: string
  /** How often a client has spoken after its server did. */
  roundTrips (): number
  /** How many packets and goodbyes a stall is holding back. */
  held (): number
  /** Holds back all traffic, of new connections too, until `resume()`. */
  stall (): void
  /** Closes every connection, and refuses new ones until `resume()`. */
  cut (): void
  /** Silences the present connections for good and tells neither end, as a firewall does. New ones work. */
  forget (): void
  /** Sends new connections to another server, as a changed DNS record does. The present ones stay where they are. */
  switchTo (target: string): void
  resume (): void
  close (): void
}

/** A TCP proxy on loopback in front of the server at `target`, a URL. */
export async function startProxy (target: string): Promise<TcpProxy> {
  const sockets = new Set<Socket>()
  const lost = new WeakSet<Socket>()
  let state: 'open' | 'stalled' | 'cut' = 'open'
  let targetPort = Number(new URL(target).port)
  let roundTrips = 0
  let held: Array<() => void> = []

  function relay (from: Socket, to: Socket): void {
    const pass = (action: () => void): void => {
      if (lost.has(from)) return
      if (state === 'stalled') held.push(action)
      else action()
    }
    sockets.add(from)
    from.setNoDelay().on('error', () => {})
    from.on('data', (chunk) => pass(() => to.write(chunk)))
    from.on('end', () => pass(() => to.end()))
    from.on('close', () => {
      sockets.delete(from)
      pass(() => to.destroySoon())
    })
  }

  function dropAll (): void {
    held = []
    for (const socket of sockets) socket.destroy()
  }

  // Half-open, since a silent peer does not answer a goodbye either.
  const server = createServer({ allowHalfOpen: true }, (client) => {
    if (state === 'cut') return client.on('error', () => {}).resetAndDestroy()
    const upstream = connect({ host: '127.0.0.1', port: targetPort, allowHalfOpen: true })
    let isAnswered = true
    client.on('data', () => { roundTrips += Number(isAnswered); isAnswered = false })
    upstream.on('data', () => { isAnswered = true })
    relay(client, upstream)
    relay(upstream, client)
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const { port } = server.address() as AddressInfo

  return {
    port,
    url: Object.assign(new URL(target), { port: String(port) }).href,
    roundTrips: () => roundTrips,
    held: () => held.length,
    stall () {
      state = 'stalled'
    },
    cut () {
      state = 'cut'
      dropAll()
    },
    forget () {
      for (const socket of sockets) lost.add(socket)
    },
    switchTo (next) {
      targetPort = Number(new URL(next).port)
    },
    resume () {
      state = 'open'
      for (const action of held.splice(0)) action()
    },
    close () {
      server.close()
      dropAll()
    }
  }
}
