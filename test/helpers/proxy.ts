import { once } from 'node:events'
import { connect, createServer, type AddressInfo, type Socket } from 'node:net'

/** A TCP proxy on loopback in front of the server at `target`, a URL. It ends with `t`. */
export async function testProxy (t, target: string) {
  const sockets = new Set<Socket>()
  const lost = new WeakSet<Socket>()
  let state: 'open' | 'stalled' | 'cut' = 'open'
  let roundTrips = 0
  let held: Array<() => void> = []

  function relay (from: Socket, to: Socket) {
    const pass = (action: () => void) => {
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

  function dropAll () {
    held = []
    for (const socket of sockets) socket.destroy()
  }

  // Half-open, since a silent peer does not answer a goodbye either.
  const server = createServer({ allowHalfOpen: true }, (client) => {
    if (state === 'cut') return client.on('error', () => {}).resetAndDestroy()
    const upstream = connect({ host: '127.0.0.1', port: Number(new URL(target).port), allowHalfOpen: true })
    let isAnswered = true
    client.on('data', () => { roundTrips += Number(isAnswered); isAnswered = false })
    upstream.on('data', () => { isAnswered = true })
    relay(client, upstream)
    relay(upstream, client)
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const { port } = server.address() as AddressInfo
  t.teardown(() => {
    server.close()
    dropAll()
  })

  return {
    port,
    /** `target`, by way of the proxy. */
    url: Object.assign(new URL(target), { port: String(port) }).href,
    /** How often a client has spoken after its server did. */
    roundTrips: () => roundTrips,
    /** Holds back all traffic, of new connections too, until `resume()`. */
    stall () {
      state = 'stalled'
    },
    /** Closes every connection, and refuses new ones until `resume()`. */
    cut () {
      state = 'cut'
      dropAll()
    },
    /** Silences the present connections for good and tells neither end, as a firewall does. New ones work. */
    forget () {
      for (const socket of sockets) lost.add(socket)
    },
    resume () {
      state = 'open'
      for (const action of held.splice(0)) action()
    }
  }
}
