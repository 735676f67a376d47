/**
 * Lua that names the keys and the scores of a fair queue, which docs/internals/fair-queues.md explains. Every script
 * starts with it. `base` is the start of all keys of one queue, and a `tag` is the start of one tenant's job ids.
 */
export const LAYOUT = `
local call = redis.call
local base, prefix, queueName = string.match(KEYS[1], '^(([^:]+:[^:]+:[^:]+:jobs):([^:]+):)')
local turnsKey, parkedKey, eventsKey = base .. 'prioritized', base .. 'waiting-children', base .. 'events'
local checksKey = base .. 'tenancy:checks'

-- A score is level * LEVEL + position, as in BullMQ. The level is the priority, 0 for none, or FRONT for lifo.
-- Positions below LOWEST come from BullMQ's own counter.
local LEVEL, LOWEST, START, FRONT = 2 ^ 32, 2 ^ 30, 2 ^ 31, -1

local function toLevel (score)
  return math.floor(score / LEVEL)
end

local function getScore (key, id)
  return tonumber(call('ZSCORE', key, id) or nil)
end

-- Jobs that plain BullMQ added share one tag.
local function toTag (id)
  local from = string.sub(id, 1, 7) == 'repeat:' and 8 or 1
  return string.match(id, '^t%.[^.]+%.[^.]+%.', from) or string.match(id, '^central%.', from) or 'unknown.'
end

-- In a tenant's hash "state", the field "blocked" is the wait between its checks in milliseconds, and "unparked" is the
-- score in its own order up to which its jobs have got their turns back.
-- The purge of earlier releases removes a tenant's keys that start with "held:", so these do too.
local function tenantKey (tag, name, queueBase)
  return (queueBase or base) .. 'held:' .. tag .. ':' .. name
end

-- The set of the queues that a tenant has written to. A purge searches only those.
local function indexKey (tag)
  return prefix .. '-index:' .. tag
end

local function noteQueue (tag)
  call('SADD', indexKey(tag), queueName)
end

-- Makes a worker look at the tenant's parked jobs soon, from the first.
local function requestCheck (tag)
  call('HDEL', tenantKey(tag, 'state'), 'unparked')
  call('ZADD', checksKey, 0, tag)
end

local function wakeWorker (queueBase)
  call('ZADD', queueBase .. 'marker', 0, '0')
end

-- BullMQ adds an event for each change of a job. The last event lacks our field if another program made the change,
-- and the tenants' indexes may then be outdated.
local hasCheckedEvents = false
local function noteOtherWriters ()
  if hasCheckedEvents then return end
  hasCheckedEvents = true
  local last = call('XREVRANGE', eventsKey, '+', '-', 'COUNT', 1)[1]
  if last and last[2][#last[2] - 1] ~= 'tenancy' then call('HSET', base .. 'tenancy:state', 'changed', last[1]) end
end

local function addEvent (...)
  noteOtherWriters()
  local args = { ... }
  args[#args + 1] = 'tenancy'
  args[#args + 1] = '1'
  return call('XADD', eventsKey, unpack(args))
end

-- Removes a job that is not running, and returns whether it did.
local function removeJob (id, tag)
  local key = base .. id
  if call('EXISTS', key .. ':lock') == 1 then return false end
  local isFound = call('ZREM', turnsKey, id) == 1 or call('ZREM', parkedKey, id) == 1
  call('ZREM', tenantKey(tag, 'waiting'), id)
  for _, state in ipairs({ 'delayed', 'completed', 'failed' }) do
    if not isFound and call('ZREM', base .. state, id) == 1 then
      isFound = true
      call('ZREM', tenantKey(tag, state), id)
    end
  end
  if not isFound and call('LREM', base .. 'active', 1, id) == 0 then call('LREM', base .. 'wait', 1, id) end
  local deduplication = call('HGET', key, 'deid')
  if deduplication and call('GET', base .. 'de:' .. deduplication) == id then
    call('DEL', base .. 'de:' .. deduplication, base .. 'dn:' .. deduplication)
  end
  call('DEL', key, key .. ':logs')
  return true
end
`
