// A process that relays loopback connections to a port, and holds back what each client sends for a millisecond.
import { connect, createServer, type AddressInfo } from 'node:net'

const DELAY_MS = 1
const targetPort = Number(process.argv[2])
const held: Array<{ due: number, send: () => void }> = []
let timer: NodeJS.Timeout | undefined

/** A timer is only exact to a millisecond, so all traffic also sends what is due. */
function sendDue (): void {
  const now = performance.now()
  while (held[0] !== undefined && held[0].due <= now) held.shift()?.send()
  if (held.length === 0) return
  timer ??= setTimeout(() => {
    timer = undefined
    sendDue()
  }, DELAY_MS)
}

function hold (send: () => void): void {
  held.push({ due: performance.now() + DELAY_MS, send })
  sendDue()
}

const server = createServer({ noDelay: true }, (client) => {
  const upstream = connect({ host: '127.0.0.1', port: targetPort, noDelay: true })
  client.on('data', (chunk) => hold(() => upstream.write(chunk)))
  client.on('close', () => hold(() => upstream.end()))
  upstream.on('data', (chunk) => {
    client.write(chunk)
    sendDue()
  })
  upstream.on('close', () => client.end())
  for (const socket of [client, upstream]) socket.on('error', () => {})
})
server.listen(0, '127.0.0.1', () => process.send?.((server.address() as AddressInfo).port))
process.on('disconnect', () => process.exit())
