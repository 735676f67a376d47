// Format 1 of a tenant's cache in Redis. Each value is a key of its own. One sorted set, in which all scores are 0, is
// the index:
//
//   k KEY ¦ EXPIRY ¦ TAG…   each entry          e EXPIRY KEY   those that expire, soonest first
//   t TAG ¦ KEY             each tag's entries  p KEY          those that do not
//
// ¦ is the byte 255, which no text has. A value counts only while the index lists it. So if the server evicts the
// index, entries are lost, and none is left that a later `clear` or `deleteByTag` would fail to find.
//
// The volatile-* policies evict only keys that have an expiry. So an entry that does not expire, and its index, get
// one that is a hundred years away.
import { Script } from '../../shared/redis/script.js'
import { MAX_TTL } from './entries.js'

const PRELUDE = `
  local index, values, bar = KEYS[1], ARGV[1], string.char(255)
  local function scan_index (prefix, count)
    return redis.call('zrangebylex', index, '[' .. prefix, '(' .. prefix .. bar, 'limit', 0, count)
  end
  local function find_entry (key) return scan_index('k' .. key .. bar, 1)[1] end`

const WRITING = `${PRELUDE}
  local function list_members (key, entry)
    local expiry = entry:sub(#key + 3, #key + 18)
    local members = { entry, tonumber(expiry) == 0 and 'p' .. key or 'e' .. expiry .. key }
    for tag in entry:sub(#key + 19):gmatch('[^' .. bar .. ']+') do
      members[#members + 1] = 't' .. tag .. bar .. key
    end
    return members
  end
  local function unlist (key)
    local entry = find_entry(key)
    if entry then redis.call('zrem', index, unpack(list_members(key, entry))) end
    return entry
  end
  local function remove (key)
    local listed = unlist(key)
    return redis.call('unlink', values .. key) == 1 and listed and 1 or 0
  end
  local function read_key (member)
    local kind, at = member:sub(1, 1), member:find(bar, 1, true)
    return kind == 'k' and member:sub(2, at - 1) or kind == 't' and member:sub(at + 1)
      or member:sub(kind == 'e' and 18 or 2)
  end
  -- The index lasts as long as its last entry.
  local function update_index_expiry ()
    if scan_index('p', 1)[1] then return redis.call('pexpire', index, '${MAX_TTL}') end
    local last = redis.call('zrevrangebylex', index, '(f', '[e', 'limit', 0, 1)[1]
    if last then redis.call('pexpireat', index, (last:sub(2, 17):gsub('^0+', ''))) end
  end`

export const GET: Script = new Script(`${PRELUDE}
  return find_entry(ARGV[2]) and redis.call('get', values .. ARGV[2]) or false`)

export const HAS: Script = new Script(`${PRELUDE}
  return find_entry(ARGV[2]) and redis.call('exists', values .. ARGV[2]) or 0`)

/** The arguments after the prefix of the values are the key, the value, the time to live or 0, and the tags. */
export const SET: Script = new Script(`${WRITING}
  local key, ttl, time = ARGV[2], tonumber(ARGV[4]), redis.call('time')
  local now = time[1] * 1000 + math.floor(time[2] / 1000)
  if ttl == 0 then
    redis.call('set', values .. key, ARGV[3], 'px', '${MAX_TTL}')
  else
    redis.call('set', values .. key, ARGV[3], 'pxat', string.format('%.0f', now + ttl))
  end
  unlist(key)
  local expiry = string.format('%016.0f', ttl == 0 and 0 or now + ttl)
  local entry = table.concat({ 'k' .. key, expiry, unpack(ARGV, 5) }, bar)
  local scored = {}
  for n, member in ipairs(list_members(key, entry)) do scored[2 * n - 1], scored[2 * n] = '0', member end
  redis.call('zadd', index, unpack(scored))

  -- Each write drops more dead entries than it can add: some that have expired, and by chance some that were evicted.
  local expired = redis.call('zrangebylex', index, '[e', '(e' .. string.format('%016.0f', now), 'limit', 0, 8)
  for _, member in ipairs(expired) do remove(read_key(member)) end
  for _, member in ipairs(redis.call('zrandmember', index, 2)) do
    local sampled = read_key(member)
    local left = redis.call('pttl', values .. sampled)
    if left == -2 then unlist(sampled) end
    -- Format 1 also allows a value with no expiry, which could never be evicted.
    if left == -1 then redis.call('pexpire', values .. sampled, '${MAX_TTL}') end
  end
  update_index_expiry()`)

export const DELETE: Script = new Script(`${WRITING}
  local removed = remove(ARGV[2])
  update_index_expiry()
  return removed`)

/** Removes up to a given number of entries, only those with a tag if one is given. Returns how many it found. */
export const DELETE_SOME: Script = new Script(`${WRITING}
  local members = scan_index(ARGV[3] and 't' .. ARGV[3] .. bar or 'k', ARGV[2])
  for _, member in ipairs(members) do remove(read_key(member)) end
  update_index_expiry()
  return #members`)
