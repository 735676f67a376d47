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

/** A `set` that sweeps removes up to this many expired entries, and checks this many others for eviction. */
const SWEEP_EXPIRED = 64
const SWEEP_SAMPLES = 16
/** The share of sets that sweep. On average, a set then drops more dead entries than it can add. */
export const SWEEP_CHANCE: number = 1 / 8

export type Operation =
  | readonly [name: 'get' | 'has' | 'delete', key: string]
  /** A `ttl` of 0 means none. */
  | readonly [name: 'set', key: string, bytes: number, ttl: number, sweeps: boolean, tags?: readonly string[]]
  /** Removes up to `count` entries, only those with the tag if one is given. Its reply is how many it found. */
  | readonly [name: 'deleteSome', count: number, tag?: string]

/**
 * Runs a list of operations, which it takes as JSON. The keys are their indexes, one for each, and the second argument
 * is the values of the sets, joined. It returns one reply or error for each operation.
 */
export const OPERATIONS: Script = new Script(`
  local call, bar, bars = redis.call, string.char(255), string.char(255, 255)
  local NEVER = '0000000000000000'
  -- The index and the prefix of the values, for the operation that is running.
  local index, values

  local function scan_index (prefix, count)
    return call('zrangebylex', index, '[' .. prefix, '(' .. prefix .. bar, 'limit', '0', count)
  end
  local function find_entry (key)
    return call('zrangebylex', index, '[k' .. key .. bar, '(k' .. key .. bars)[1]
  end
  local function read_expiry (key, entry) return entry:sub(#key + 3, #key + 18) end
  local function expiry_member (key, expiry) return expiry == NEVER and 'p' .. key or 'e' .. expiry .. key end
  local function tag_members (key, entry)
    if #entry == #key + 18 then return end
    local members = {}
    for tag in entry:sub(#key + 19):gmatch('[^' .. bar .. ']+') do members[#members + 1] = 't' .. tag .. bar .. key end
    return unpack(members)
  end
  local function unlist (key)
    local entry = find_entry(key)
    if entry then call('zrem', index, entry, expiry_member(key, read_expiry(key, entry)), tag_members(key, entry)) end
    return entry
  end
  local function remove (key)
    local listed = unlist(key)
    return call('unlink', values .. key) == 1 and listed and 1 or 0
  end
  local function read_key (member)
    local kind, at = member:sub(1, 1), member:find(bar, 1, true)
    return kind == 'k' and member:sub(2, at - 1) or kind == 't' and member:sub(at + 1)
      or member:sub(kind == 'e' and 18 or 2)
  end
  -- The index lasts as long as its last entry.
  local function update_index_expiry ()
    if scan_index('p', '1')[1] then return call('pexpire', index, '${MAX_TTL}') end
    local last = call('zrevrangebylex', index, '(f', '[e', 'limit', '0', '1')[1]
    if last then call('pexpireat', index, (last:sub(2, 17):gsub('^0+', ''))) end
  end

  local now, times = nil, {}
  -- The time in ttl milliseconds, as a command takes it and as the index has it.
  local function time_after (ttl)
    if not now then
      local time = call('time')
      now = time[1] * 1000 + math.floor(time[2] / 1000)
    end
    if not times[ttl] then
      local digits = string.format('%.0f', now + ttl)
      times[ttl] = { digits, NEVER:sub(#digits + 1) .. digits }
    end
    return times[ttl][1], times[ttl][2]
  end

  local function sweep ()
    local _, present = time_after(0)
    for _, member in ipairs(call('zrangebylex', index, '[e', '(e' .. present, 'limit', '0', '${SWEEP_EXPIRED}')) do
      remove(read_key(member))
    end
    local seen, has_evicted = {}, false
    for _, member in ipairs(call('zrandmember', index, '${SWEEP_SAMPLES}')) do
      local key = read_key(member)
      local left = not seen[key] and call('pttl', values .. key)
      seen[key] = true
      if left == -2 and unlist(key) then has_evicted = true end
      -- Format 1 also allows a value with no expiry, which could never be evicted.
      if left == -1 then call('pexpire', values .. key, '${MAX_TTL}') end
    end
    if has_evicted then update_index_expiry() end
  end

  local offset = 0
  local function set (key, bytes, ttl, sweeps, tags)
    -- The offset moves before anything can fail, so that the next set never gets this one's value.
    offset = offset + bytes
    local value = bytes == #ARGV[2] and ARGV[2] or ARGV[2]:sub(offset - bytes + 1, offset)
    local at, expiry = time_after(ttl == 0 and ${MAX_TTL} or ttl)
    if ttl == 0 then expiry = NEVER end
    -- This is the first write, because a full server refuses only a script that has not written yet.
    call('set', values .. key, value, 'pxat', at)

    local old = unlist(key)
    -- If that emptied the index, Redis has dropped it, and this is -2.
    local left = call('pttl', index)
    local entry = 'k' .. key .. bar .. expiry
    if tags then
      local scored = { '0', entry .. bar .. table.concat(tags, bar), '0', expiry_member(key, expiry) }
      for n, tag in ipairs(tags) do scored[2 * n + 3], scored[2 * n + 4] = '0', 't' .. tag .. bar .. key end
      call('zadd', index, unpack(scored))
    else
      call('zadd', index, '0', entry, '0', expiry_member(key, expiry))
    end

    local old_expiry = old and left >= 0 and read_expiry(key, old)
    local is_shortened = old_expiry and ttl > 0 and (old_expiry == NEVER or tonumber(old_expiry) > now + ttl)
    if is_shortened or left == -1 then
      update_index_expiry()
    elseif ttl == 0 or left < ttl then
      call('pexpireat', index, at)
    end
    if sweeps then sweep() end
    return 1
  end

  local operations = {
    set = set,
    get = function (key) return find_entry(key) and call('get', values .. key) or 0 end,
    has = function (key) return find_entry(key) and call('exists', values .. key) or 0 end,
    delete = function (key)
      local removed = remove(key)
      update_index_expiry()
      return removed
    end,
    deleteSome = function (count, tag)
      local members = scan_index(tag and 't' .. tag .. bar or 'k', count)
      for _, member in ipairs(members) do remove(read_key(member)) end
      update_index_expiry()
      return #members
    end
  }

  local replies = {}
  for n, operation in ipairs(cjson.decode(ARGV[1])) do
    index = KEYS[n]
    values = index:sub(1, -#'index' - 1) .. 'v:'
    local succeeded, reply = pcall(operations[operation[1]], unpack(operation, 2))
    replies[n] = (succeeded or type(reply) == 'table') and reply or { err = reply }
  end
  return replies`)
