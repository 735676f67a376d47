import { counted, pairs, range, scan, streams, subcommands, withOptions, type KeyPrefixer } from './key-prefixers.js'

function each<const Name extends string> (prefixKeys: KeyPrefixer, ...names: Name[]): Record<Name, KeyPrefixer> {
  return Object.fromEntries(names.map((name) => [name, prefixKeys])) as Record<Name, KeyPrefixer>
}

const none: KeyPrefixer = () => {}
const first = range(0, 1)
const second = range(1, 2)
const SORT = { asc: 0, desc: 0, alpha: 0, limit: 2, store: 'key', by: { only: 'nosort' }, get: { only: '#' } } as const
const RADIUS = {
  withcoord: 0,
  withdist: 0,
  withhash: 0,
  any: 0,
  asc: 0,
  desc: 0,
  count: 1,
  store: 'key',
  storedist: 'key'
} as const

/** Every command that a tenant may send, with the function that prefixes its keys. Any other command is refused. */
export const COMMANDS = {
  ...each(none, 'ping', 'echo', 'time'),
  ...each(first, 'keys', 'publish'),
  ...each(
    first, 'dump', 'expire', 'expireat', 'expiretime', 'persist', 'pexpire', 'pexpireat', 'pexpiretime', 'pttl',
    'restore', 'ttl', 'type'
  ),
  ...each(
    first, 'append', 'decr', 'decrby', 'get', 'getdel', 'getex', 'getrange', 'getset', 'incr', 'incrby', 'incrbyfloat'
  ),
  ...each(first, 'psetex', 'set', 'setex', 'setnx', 'setrange', 'strlen', 'substr'),
  ...each(first, 'bitcount', 'bitfield', 'bitfield_ro', 'bitpos', 'getbit', 'setbit', 'pfadd'),
  ...each(
    first, 'hdel', 'hexists', 'hget', 'hgetall', 'hincrby', 'hincrbyfloat', 'hkeys', 'hlen', 'hmget', 'hmset',
    'hrandfield'
  ),
  ...each(first, 'hscan', 'hset', 'hsetnx', 'hstrlen', 'hvals'),
  ...each(
    first, 'hexpire', 'hexpireat', 'hexpiretime', 'hgetdel', 'hgetex', 'hpersist', 'hpexpire', 'hpexpireat',
    'hpexpiretime', 'hpttl', 'hsetex', 'httl'
  ),
  ...each(
    first, 'lindex', 'linsert', 'llen', 'lpop', 'lpos', 'lpush', 'lpushx', 'lrange', 'lrem', 'lset', 'ltrim', 'rpop',
    'rpush', 'rpushx'
  ),
  ...each(first, 'sadd', 'scard', 'sismember', 'smembers', 'smismember', 'spop', 'srandmember', 'srem', 'sscan'),
  ...each(
    first, 'zadd', 'zcard', 'zcount', 'zincrby', 'zlexcount', 'zmscore', 'zpopmax', 'zpopmin', 'zrandmember', 'zrange',
    'zrangebylex'
  ),
  ...each(
    first, 'zrangebyscore', 'zrank', 'zrem', 'zremrangebylex', 'zremrangebyrank', 'zremrangebyscore', 'zrevrange',
    'zrevrangebylex'
  ),
  ...each(first, 'zrevrangebyscore', 'zrevrank', 'zscan', 'zscore'),
  ...each(first, 'geoadd', 'geodist', 'geohash', 'geopos', 'geosearch'),
  ...each(
    first, 'xack', 'xadd', 'xautoclaim', 'xclaim', 'xdel', 'xlen', 'xpending', 'xrange', 'xrevrange', 'xsetid', 'xtrim'
  ),
  ...each(range(0, 2), 'geosearchstore', 'lcs', 'lmove', 'rename', 'renamenx', 'rpoplpush', 'smove', 'zrangestore'),
  ...each(range(0), 'del', 'exists', 'mget', 'pfcount', 'pfmerge', 'touch', 'unlink'),
  ...each(range(0), 'sdiff', 'sdiffstore', 'sinter', 'sinterstore', 'sunion', 'sunionstore'),
  ...each(pairs, 'mset', 'msetnx'),
  ...each(counted(0), 'lmpop', 'sintercard', 'zdiff', 'zinter', 'zintercard', 'zmpop', 'zunion'),
  ...each(counted(1, 1), 'zdiffstore', 'zinterstore', 'zunionstore'),
  ...each(withOptions(1, 1, SORT), 'sort', 'sort_ro'),
  ...each(withOptions(1, 5, RADIUS), 'georadius', 'georadius_ro'),
  ...each(withOptions(1, 4, RADIUS), 'georadiusbymember', 'georadiusbymember_ro'),
  ...each(streams, 'xread', 'xreadgroup'),
  bitop: range(1),
  copy: withOptions(2, 2, { replace: 0 }),
  memory: subcommands(['usage'], second),
  object: subcommands(['encoding', 'freq', 'idletime', 'refcount'], second),
  xgroup: subcommands(['create', 'createconsumer', 'delconsumer', 'destroy', 'setid'], second),
  xinfo: subcommands(['consumers', 'groups', 'stream'], second),
  scan
}

/** A script can build any key name itself, so these commands need the option `allowScripts`. */
export const SCRIPTS = {
  ...each(counted(1), 'eval', 'eval_ro', 'evalsha', 'evalsha_ro', 'fcall', 'fcall_ro'),
  script: subcommands(['exists', 'load'], none)
}

export type CommandName = keyof typeof COMMANDS | keyof typeof SCRIPTS
