/**
 * Lua that counts a tenant's running jobs against `jobConcurrency`. A slot is not stored: it is a job in one of
 * BullMQ's `active` lists whose lock has not expired.
 */
export const SLOTS = `
local RESERVATION_MS = 5000

local function listQueues (tag)
  return call('SMEMBERS', indexKey(tag))
end

-- The newest comes first.
local function listActive (tag, queueBase)
  local ids = {}
  for _, id in ipairs(call('LRANGE', queueBase .. 'active', 0, -1)) do
    if toTag(id) == tag then ids[#ids + 1] = id end
  end
  return ids
end

-- With beforeId, only the jobs that were taken before that one are counted.
local function countRunning (tag, queueBase, beforeId)
  local count = 0
  for _, id in ipairs(listActive(tag, queueBase)) do
    if id == beforeId then
      count = 0
    else
      count = count + call('EXISTS', queueBase .. id .. ':lock')
    end
  end
  return count
end

local function countSlots (tag, beforeId)
  local count = countRunning(tag, base, beforeId)
  for _, name in ipairs(listQueues(tag)) do
    if name ~= queueName then
      local other = prefix .. ':' .. name .. ':'
      count = count + countRunning(tag, other) + call('EXISTS', tenantKey(tag, 'reserved', other))
    end
  end
  return count
end

-- The list of the queues on which the tenant waits for a slot. It belongs to no queue, so its queue name is empty.
local function limitedKey (tag)
  return tenantKey(tag, 'limited', prefix .. '::')
end

local function waitForSlot (tag)
  call('DEL', tenantKey(tag, 'reserved'))
  for _, name in ipairs(call('LRANGE', limitedKey(tag), 0, -1)) do
    if name == queueName then return end
  end
  call('RPUSH', limitedKey(tag), queueName)
end

local function stopWaitingForSlot (tag)
  call('DEL', tenantKey(tag, 'reserved'))
  call('LREM', limitedKey(tag), 0, queueName)
end

-- Moves the tenant's first job, which must have a turn, to the start of the current round. A whole round earlier would
-- start a round that the other tenants are not in.
local function moveToStartOfRound (tag, queueBase)
  local key, id = queueBase .. 'prioritized', call('ZRANGE', tenantKey(tag, 'waiting', queueBase), 0, 0)[1]
  local turn = getScore(key, id)
  local level = toLevel(turn)
  local first = findFirstTurn(key, level)
  if first and first < turn then setTurn(key, level, id, first - toStep(level)) end
end

-- Keeps a reserved slot until a worker is free, however long that takes. The reservation is left to expire if the job
-- would not be taken then: jobs of a higher priority wait, or the whole queue is paused.
local function renewReservation (tag)
  local key = tenantKey(tag, 'reserved')
  if call('EXISTS', key) == 0 or call('HEXISTS', base .. 'meta', 'paused') == 1 then return end
  local own = tonumber(call('ZRANGE', tenantKey(tag, 'waiting'), 0, 0, 'WITHSCORES')[2])
  local first = tonumber(call('ZRANGE', turnsKey, 0, 0, 'WITHSCORES')[2])
  if own and first and toLevel(own) <= toLevel(first) then call('PEXPIRE', key, RESERVATION_MS) end
end

-- Reserves a freed slot for the queue that has waited longest. The worker that freed it would otherwise always take it.
-- The tenant was refused at its turn on that queue, so its job does not wait for another round.
local function releaseSlot (tag)
  while true do
    local name = call('LPOP', limitedKey(tag))
    if not name then return end
    local queueBase = prefix .. ':' .. name .. ':'
    local state = call('HMGET', tenantKey(tag, 'state', queueBase), 'paused', 'blocked')
    if not state[1] and not state[2] and scheduleFirst(tag, queueBase) then
      moveToStartOfRound(tag, queueBase)
      call('SET', tenantKey(tag, 'reserved', queueBase), 1, 'PX', RESERVATION_MS)
      return
    end
  end
end
`
