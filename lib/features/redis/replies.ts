type Name = string | Buffer

/** Takes a prefix of `length` off the key names in a reply. A prefix is ASCII, so characters and bytes count alike. */
export type Strip = (reply: unknown, length: number) => unknown

const stripName = (name: Name, length: number): Name =>
  typeof name === 'string' ? name.slice(length) : name.subarray(length)

const names: Strip = (reply, length) => (reply as Name[]).map((name) => stripName(name, length))

const named: Strip = (reply, length) => Array.isArray(reply) ? reply.with(0, stripName(reply[0], length)) : reply

const page: Strip = (reply, length) => {
  const [cursor, keys] = reply as [Name, Name[]]
  return [cursor, names(keys, length)]
}

const streams: Strip = (reply, length) => {
  if (reply === null) return null
  if (Array.isArray(reply)) return reply.map((stream) => named(stream, length))
  // A client with replyMapping: 'resp3' gives an object.
  return Object.fromEntries(Object.entries(reply as object).map(([name, entries]) => [name.slice(length), entries]))
}

export const STRIPS: Readonly<Record<string, Strip>> = {
  keys: names,
  scan: page,
  lmpop: named,
  zmpop: named,
  xread: streams,
  xreadgroup: streams
}
