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
    count = id == beforeId and 0 or count + call('EXISTS', queueBase .. id .. ':lock')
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

-- Reserves a freed slot for the queue that has waited longest. The worker that freed it would otherwise always take it.
local function releaseSlot (tag)
  while true do
    local name = call('LPOP', limitedKey(tag))
    if not name then return end
    local queueBase = prefix .. ':' .. name .. ':'
    local state = call('HMGET', tenantKey(tag, 'state', queueBase), 'paused', 'blocked')
    if not state[1] and not state[2] and scheduleFirst(tag, queueBase) then
      call('SET', tenantKey(tag, 'reserved', queueBase), 1, 'PX', RESERVATION_MS)
      return
    end
  end
end
`
