import { createSocket } from 'node:dgram'
import { Resolver } from 'node:dns/promises'
import { once } from 'node:events'

const TYPES = { A: 1, CNAME: 5, SOA: 6, TXT: 16, AAAA: 28 }
const RESPONSE_CODES = { ok: 0, servfail: 2, nxdomain: 3, refused: 5 }
/** Long enough that a test fails if a resolver caches answers. */
const TTL = 3600

interface DnsRecord { type: string, name: string, value: string | string[] }

const toUint16 = (value: number) => Buffer.from([value >> 8, value & 255])
const withLength = (text: string) => Buffer.concat([Buffer.from([Buffer.byteLength(text)]), Buffer.from(text)])
const encodeName = (name: string) => Buffer.concat([...name.split('.'), ''].map(withLength))

function encodeIPv6 (address: string) {
  const [head, tail = []] = address.split('::').map((part) => part.split(':').filter(Boolean))
  const groups = [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail]
  return Buffer.concat(groups.map((group) => toUint16(parseInt(group, 16))))
}

const ENCODERS = {
  A: (value) => Buffer.from(value.split('.').map(Number)),
  AAAA: encodeIPv6,
  CNAME: encodeName,
  TXT: (value) => Buffer.concat([value].flat().map(withLength)),
  SOA: (value) => Buffer.concat([encodeName(value), encodeName(`admin.${value}`), Buffer.alloc(20, 1)])
}

function encodeRecord ({ type, name, value }: DnsRecord) {
  const data = ENCODERS[type](value)
  return Buffer.concat([encodeName(name), ...[TYPES[type], 1, 0, TTL, data.length].map(toUint16), data])
}

function parseQuestion (message: Buffer) {
  const labels = []
  let offset = 12
  for (; message[offset] > 0; offset += message[offset] + 1) {
    labels.push(message.toString('latin1', offset + 1, offset + 1 + message[offset]))
  }
  const type = Object.keys(TYPES).find((name) => TYPES[name] === message.readUInt16BE(offset + 1))
  return { name: labels.join('.').toLowerCase(), type, bytes: message.subarray(12, offset + 5) }
}

/** A DNS server on 127.0.0.1 that ends with `t`. It follows aliases as a recursive server does, and asks no other. */
export async function testDns (t) {
  let records: DnsRecord[] = []
  const socket = createSocket('udp4')
  let isClosed = false
  t.teardown(() => {
    isClosed = true
    socket.close()
  })

  function findAnswers (name: string, type: string, depth = 0): { code: string, answers: DnsRecord[] } {
    const own = records.filter((record) => record.name === name)
    const alias = own.find((record) => record.type === 'CNAME')
    if (alias === undefined || type === 'CNAME') {
      return { code: own.length > 0 ? 'ok' : 'nxdomain', answers: own.filter((record) => record.type === type) }
    }
    if (depth === 10) return { code: 'servfail', answers: [] }
    const { code, answers } = findAnswers(alias.value as string, type, depth + 1)
    return { code, answers: [alias, ...answers] }
  }

  socket.on('message', async (message, { port, address }) => {
    const { name, type, bytes } = parseQuestion(message)
    dns.queries.push({ name, type, at: Date.now() })
    const found = findAnswers(name, type)
    const fault = await dns.intercept?.(name, type)
    if (fault === 'silence' || isClosed) return
    const { code, answers } = fault ? { code: fault, answers: [] } : found
    const header = [0x8180 | RESPONSE_CODES[code], 1, answers.length, 0, 0].map(toUint16)
    socket.send(Buffer.concat([message.subarray(0, 2), ...header, bytes, ...answers.map(encodeRecord)]), port, address)
  })
  await once(socket.bind(0, '127.0.0.1'), 'listening')

  const dns = {
    address: `127.0.0.1:${socket.address().port}`,
    queries: [] as Array<{ name: string, type: string, at: number }>,
    /**
     * Is called once the answer has been chosen. It may delay that answer, or replace it by giving `servfail`,
     * `refused` or `silence`.
     */
    intercept: undefined as ((name: string, type: string) => any) | undefined,
    add (...added: DnsRecord[]) { records.push(...added) },
    remove (name: string) { records = records.filter((record) => record.name !== name) },
    /** A resolver that asks only this server. */
    createResolver (timeout = 4000) {
      const resolver = new Resolver({ timeout, tries: 1 })
      resolver.setServers([dns.address])
      t.teardown(() => resolver.cancel())
      return resolver
    }
  }
  return dns
}
