/**
 * Lua that evaluates to a replacement for `redis` in BullMQ's scripts. It changes where they put a job that is ready
 * and which job they take, and copies their other changes of state to the tenant's indexes. Every other command is
 * passed on as it is.
 */
export const HOOKS = `
-- BullMQ makes at most this many delayed jobs ready in one script.
local PROMOTE_BATCH = 1000
local hasMoreDue, hasAddedEvent = false, false

local function forgetWaiting (id)
  local tag = toTag(id)
  call('ZREM', tenantKey(tag, 'waiting'), id)
  scheduleFirst(tag, base)
end

local function onWait (command, key, ...)
  local first, second = ...
  if command == 'RPOPLPUSH' then
    return false
  elseif command == 'LPUSH' and importJobs() then
    enqueueLast(first, 0)
    return 1
  elseif command == 'RPUSH' then
    importJobs()
    enqueueFirst(first, FRONT)
    return 1
  elseif command == 'LREM' and call('ZREM', parkedKey, second) == 1 then
    forgetWaiting(second)
    return 1
  elseif command == 'LPUSH' then
    noteQueue(toTag(first))
  end
  return call(command, key, ...)
end

local function onParked (command, key, ...)
  local reply = call(command, key, ...)
  if command == 'ZREM' and reply > 0 then
    for _, id in ipairs({ ... }) do forgetWaiting(id) end
  end
  return reply
end

local function onPrioritized (command, key, ...)
  if command == 'ZPOPMIN' then return takeJob(not importJobs() or hasMoreDue) end
  if command ~= 'ZADD' then return onParked(command, key, ...) end
  local score, id = ...
  local level = math.max(toLevel(score), 1)
  -- BullMQ uses position 0 to put a job back at the front of its priority.
  if score % LEVEL == 0 then
    enqueueFirst(id, level)
  elseif importJobs() then
    enqueueLast(id, level)
  else
    noteQueue(toTag(id))
    call('ZADD', key, level * LEVEL + call('INCR', base .. 'pc') % LEVEL, id)
  end
  return 1
end

-- The counter exists only while there are jobs to import.
local function onCounter (command, key, ...)
  if command == 'INCR' or command == 'DEL' then return 1 end
  return call(command, key, ...)
end

local function onActive (command, key, ...)
  local reply = call(command, key, ...)
  if command == 'LREM' and reply > 0 then releaseSlot(toTag(select(2, ...))) end
  return reply
end

-- BullMQ's rate limiter counts the job that was just taken, and a count of 1 starts a window. The job notes the
-- window's number, so that it gives its token back only to the same window.
local function onLimiter (command, key, ...)
  local reply = call(command, key, ...)
  if command == 'INCR' and takenId then
    local window = call('HINCRBY', base .. 'tenancy:state', 'window', reply == 1 and 1 or 0)
    call('HSET', base .. takenId, 'tenancyWindow', window)
  end
  return reply
end

local function onIndexed (command, key, ...)
  if command == 'ZADD' then
    local tag, state = toTag(select(-1, ...)), string.sub(key, #base + 1)
    if state == 'delayed' then noteQueue(tag) end
    call('ZADD', tenantKey(tag, state), ...)
  elseif command == 'ZREM' then
    local state, ids = string.sub(key, #base + 1), { ... }
    for _, id in ipairs(ids) do call('ZREM', tenantKey(toTag(id), state), id) end
    if state == 'delayed' and #ids >= PROMOTE_BATCH then hasMoreDue = true end
  end
  return call(command, key, ...)
end

-- Each call of a batch reads the queue's settings and wakes a worker. Once is enough.
local settings, isAwake = {}, false

local function onSettings (command, key, ...)
  if command ~= 'HGET' and command ~= 'HMGET' then
    settings = {}
    return call(command, key, ...)
  end
  local name = table.concat({ command, ... }, ' ')
  if settings[name] == nil then settings[name] = call(command, key, ...) end
  return settings[name]
end

local function onMarker (command, key, ...)
  local score, member = ...
  local isWakeUp = command == 'ZADD' and score == 0 and member == '0'
  if isWakeUp and isAwake then return 0 end
  isAwake = isWakeUp
  return call(command, key, ...)
end

local hooks = {
  [base .. 'meta'] = onSettings,
  [base .. 'marker'] = onMarker,
  [base .. 'wait'] = onWait,
  [turnsKey] = onPrioritized,
  [parkedKey] = onParked,
  [base .. 'pc'] = onCounter,
  [base .. 'active'] = onActive,
  [base .. 'limiter'] = onLimiter,
  [base .. 'delayed'] = onIndexed,
  [base .. 'completed'] = onIndexed,
  [base .. 'failed'] = onIndexed
}

local function intercept (command, key, ...)
  local hook = hooks[key]
  if hook then return hook(command, key, ...) end
  if command == 'XADD' and key == eventsKey then
    local id = addEvent(...)
    hasAddedEvent = true
    return id
  end
  -- BullMQ removes old finished jobs from its sets by range, so only the removal of their keys names them. It deletes
  -- a job's hash and its log in one command.
  local secondKey = ...
  if command == 'DEL' and secondKey and secondKey == key .. ':logs' then
    local id = string.sub(key, #base + 1)
    local tag = toTag(id)
    if call('ZREM', tenantKey(tag, 'completed'), id) == 0 then call('ZREM', tenantKey(tag, 'failed'), id) end
  end
  return call(command, key, ...)
end

return setmetatable({ call = intercept, hasAddedEvent = function () return hasAddedEvent end }, { __index = redis })
`
