/**
 * Lua that gives rounds to the jobs which an earlier release, or plain BullMQ, has made ready. Those are in BullMQ's
 * list `wait`, or have a position from its counter `pc`.
 */
export const IMPORT = `
local IMPORT_BATCH, LEVEL_BATCH = 500, 100

-- BullMQ puts lifo jobs and stalled jobs at the front.
local function isAtFront (id)
  local fields = call('HMGET', base .. id, 'opts', 'stc')
  return fields[2] or string.find(fields[1] or '', '"lifo":true', 1, true)
end

local function importWaiting ()
  local key, front = base .. 'wait', {}
  local id = call('RPOP', key)
  while id and isAtFront(id) do
    front[#front + 1] = id
    id = call('RPOP', key)
  end
  for i = #front, 1, -1 do enqueueFirst(front[i], FRONT) end
  local count = 0
  while id do
    enqueueLast(id, 0)
    count = count + 1
    if count >= IMPORT_BATCH then return call('EXISTS', key) == 0 end
    id = call('RPOP', key)
  end
  return true
end

-- Visits each level, and continues in the next script if there are many. Returns whether it left no job of a level
-- that it visited, and whether it reached the last level.
local function importPrioritized ()
  local counter = call('GET', base .. 'pc')
  if not counter then return true, true end
  local stateKey = base .. 'tenancy:state'
  local state = call('HMGET', stateKey, 'importLevel', 'importCounter')
  local level, counterAtStart = tonumber(state[1]) or 1, state[2] or counter
  local jobs, levels = 0, 0
  while jobs < IMPORT_BATCH and levels < LEVEL_BATCH do
    local first = call('ZRANGEBYSCORE', turnsKey, level * LEVEL, '+inf', 'WITHSCORES', 'LIMIT', 0, 1)
    if not first[1] then
      call('HDEL', stateKey, 'importLevel', 'importCounter')
      if counter == counterAtStart then call('DEL', base .. 'pc') end
      return true, true
    end
    local score = tonumber(first[2])
    level = toLevel(score)
    if score - level * LEVEL < LOWEST then
      call('ZREM', turnsKey, first[1])
      enqueueLast(first[1], level)
      jobs = jobs + 1
    else
      level, levels = level + 1, levels + 1
    end
  end
  call('HSET', stateKey, 'importLevel', level, 'importCounter', counterAtStart)
  return jobs < IMPORT_BATCH, false
end

-- Imports one batch, once in a script. Returns false if older jobs are left, which a new job must not overtake.
local isImported, hasVisitedAllLevels = nil, true
local function importJobs ()
  if isImported ~= nil then return isImported end
  isImported = true
  if call('EXISTS', base .. 'wait', base .. 'pc') > 0 then
    local isWaitingDone = importWaiting()
    isImported, hasVisitedAllLevels = importPrioritized()
    isImported = isImported and isWaitingDone
  end
  return isImported
end
`
