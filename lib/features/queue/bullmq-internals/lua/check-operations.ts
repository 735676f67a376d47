/** Lua for the checks on the tenants that have parked jobs. */
export const CHECK_OPERATIONS = `
-- The number of jobs that this script may still unpark.
local unparkBudget = 500

-- Gives turns to the next batch of a tenant's jobs, and returns whether that was the last. Our workers need only the
-- first job to have a turn, but those of an earlier release do not see a parked job.
local function unparkBatch (tag)
  if unparkBudget < 2 then return false end
  local stateKey, size = tenantKey(tag, 'state'), unparkBudget
  local from = call('HGET', stateKey, 'unparked') or '-inf'
  local entries = call('ZRANGEBYSCORE', tenantKey(tag, 'waiting'), from, '+inf', 'WITHSCORES', 'LIMIT', 0, size)
  local previous
  for i = 1, #entries, 2 do
    local id, level = entries[i], toLevel(tonumber(entries[i + 1]))
    local turn = getScore(turnsKey, id)
    if turn or call('ZREM', parkedKey, id) == 1 then
      local isNext = previous and toLevel(previous) == level
      setTurn(turnsKey, level, id, isNext and previous + 1 or turn or findNextTurn(turnsKey, level))
      previous = getScore(turnsKey, id)
    end
  end
  unparkBudget = size - #entries / 2
  wakeWorker(base)
  if unparkBudget == 0 then call('HSET', stateKey, 'unparked', entries[#entries]) end
  return unparkBudget > 0
end

local function endChecks (tag)
  call('HDEL', tenantKey(tag, 'state'), 'blocked', 'limit', 'scope', 'unparked')
  call('ZREM', checksKey, tag)
  stopWaitingForSlot(tag)
end

-- Returns the number of tenants whose check was due, and the tag and scope of each that the caller must look up.
function operations.claimChecks (now, count, interval, longestWait)
  local tags, claimed = call('ZRANGEBYSCORE', checksKey, '-inf', now, 'LIMIT', 0, count), {}
  for _, tag in ipairs(tags) do
    local stateKey = tenantKey(tag, 'state')
    local paused, blocked, limit, scope = unpack(call('HMGET', stateKey, 'paused', 'blocked', 'limit', 'scope'))
    if paused or call('EXISTS', tenantKey(tag, 'waiting')) == 0 then
      endChecks(tag)
    elseif blocked then
      local wait = math.min(blocked * 2, tonumber(longestWait))
      call('HSET', stateKey, 'blocked', wait)
      call('ZADD', checksKey, now + wait, tag)
      claimed[#claimed + 1] = { tag, scope }
    elseif limit then
      -- No script runs when the lock of a killed worker expires.
      scheduleFirst(tag, base)
      renewReservation(tag)
      call('ZADD', checksKey, now + interval, tag)
      claimed[#claimed + 1] = { tag, scope }
    elseif unparkBatch(tag) then
      endChecks(tag)
    else
      call('ZADD', checksKey, now + 1, tag)
    end
  end
  return { #tags, claimed }
end

-- Makes the check of one tenant due, or of all.
function operations.hastenChecks (tag)
  if tag then return call('ZADD', checksKey, 'XX', 0, tag) end
  if call('EXISTS', checksKey) == 1 then call('ZUNIONSTORE', checksKey, 1, checksKey, 'WEIGHTS', 0) end
end

function operations.unblock (tag, limit)
  local stateKey = tenantKey(tag, 'state')
  if call('HDEL', stateKey, 'blocked') == 1 then requestCheck(tag) end
  if not limit then
    if call('HDEL', stateKey, 'limit') == 1 then requestCheck(tag) end
    stopWaitingForSlot(tag)
  elseif call('HEXISTS', stateKey, 'limit') == 1 then
    call('HSET', stateKey, 'limit', limit)
  end
  scheduleFirst(tag, base)
end
`
