/** Lua that picks the next job for a worker, and parks the jobs that may not run. */
export const TAKE = `
local PARK_BATCH = 250
-- The id of the last job that this script has taken.
local takenId

-- For use while an import, or the promotion of delayed jobs, is unfinished. Other tenants' jobs may be in the part that
-- is left, so this passes over the tenants whose jobs this script has enqueued.
local function popTurnOfOtherTenant ()
  local entries = call('ZRANGE', turnsKey, 0, 99, 'WITHSCORES')
  wakeWorker(base)
  for i = 1, #entries, 2 do
    if toLevel(tonumber(entries[i + 1])) ~= toLevel(tonumber(entries[2])) then break end
    if not enqueued[toTag(entries[i])] then
      call('ZREM', turnsKey, entries[i])
      return { entries[i], entries[i + 1] }
    end
  end
  return {}
end

-- Returns whether the tenant may start a job, and whether it has a limit.
local function mayStart (tag)
  local state = call('HMGET', tenantKey(tag, 'state'), 'paused', 'blocked', 'limit')
  if state[1] or state[2] then return false end
  if not state[3] then return true, false end
  if countSlots(tag) < tonumber(state[3]) then return true, true end
  waitForSlot(tag)
  return false
end

-- Replaces BullMQ's ZPOPMIN. Pops turns until a job may start, and returns its id and its turn, or an empty list.
local function takeJob (isEnqueuing)
  local refused = {}
  for _ = 1, PARK_BATCH do
    local popped = isEnqueuing and popTurnOfOtherTenant() or call('ZPOPMIN', turnsKey)
    local id, turn = popped[1], tonumber(popped[2])
    if not id then return popped end
    local tag = toTag(id)
    local waitingKey = tenantKey(tag, 'waiting')
    local isAllowed, hasLimit = false, false
    if not refused[tag] then isAllowed, hasLimit = mayStart(tag) end
    refused[tag] = not isAllowed

    local first = isAllowed and call('ZRANGE', waitingKey, 0, 1, 'WITHSCORES')
    if first and first[1] == id then
      -- The job is its tenant's first and may start, so it is taken.
      takenId = id
      call('ZREM', waitingKey, id)
      call('HSET', base .. id, 'tenancyPosition', first[2])
      if hasLimit then stopWaitingForSlot(tag) end
      if first[3] and getScore(turnsKey, first[3]) ~= turn + 1 then scheduleFirst(tag, base) end
      return popped
    end

    local score = call('ZSCORE', waitingKey, id)
    if not score then
      -- Another program has added the job, so it has no place in its tenant's order yet.
      enqueueLast(id, math.max(toLevel(turn), 0))
    else
      -- The tenant may not start a job, or has an earlier one, so this job is parked.
      call('ZADD', parkedKey, score, id)
      if isAllowed then
        requestCheck(tag)
        scheduleFirst(tag, base)
      end
    end
  end
  wakeWorker(base)
  return {}
end
`
