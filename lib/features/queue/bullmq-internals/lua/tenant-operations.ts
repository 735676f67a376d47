/** Lua that reads and changes one tenant's part of a queue. No operation handles more than a batch of jobs. */
export const TENANT_OPERATIONS = `
local BATCH = 250

local function isInState (state, id)
  if state == 'waiting' then return getScore(turnsKey, id) or getScore(parkedKey, id) end
  return getScore(base .. state, id)
end

-- Imports a batch of jobs. Returns whether all are imported, the id of the last event that another program added, and
-- whether the indexes may lack a job or this tenant's may have one too many.
function operations.checkIndexes (tag)
  noteOtherWriters()
  local isDone = importJobs() and hasVisitedAllLevels
  local changed, indexed = unpack(call('HMGET', base .. 'tenancy:state', 'changed', 'indexed'))
  local isChecked, mayHaveSurplus = call('HGET', tenantKey(tag, 'state'), 'pruned') == changed, false
  for _, state in ipairs({ 'waiting', 'delayed', 'completed', 'failed' }) do
    -- BullMQ's own drain() adds no event, so the first and the last job are looked up in any case.
    for _, rank in ipairs({ 0, -1 }) do
      local id = call('ZRANGE', tenantKey(tag, state), rank, rank)[1]
      if id and not (isChecked and isInState(state, id)) then mayHaveSurplus = true end
    end
  end
  return { isDone and 1 or 0, changed or '', changed ~= indexed and 1 or 0, mayHaveSurplus and 1 or 0 }
end

function operations.fillIndexes (state, cursor)
  local page = call('ZSCAN', base .. state, cursor, 'COUNT', BATCH)
  for i = 1, #page[2], 2 do call('ZADD', tenantKey(toTag(page[2][i]), state), page[2][i + 1], page[2][i]) end
  return page[1]
end

function operations.noteFilled (event)
  call('HSET', base .. 'tenancy:state', 'indexed', event)
end

function operations.pruneIndex (tag, state, cursor)
  local key = tenantKey(tag, state)
  local page = call('ZSCAN', key, cursor, 'COUNT', BATCH)
  for i = 1, #page[2], 2 do
    if not isInState(state, page[2][i]) then call('ZREM', key, page[2][i]) end
  end
  return page[1]
end

function operations.notePruned (tag, event)
  if event ~= '' then call('HSET', tenantKey(tag, 'state'), 'pruned', event) end
end

-- Returns the tenant's index for a state, the rank of the state's first job in it, and the number of its jobs.
local function locate (tag, state, queueBase)
  if state ~= 'waiting' and state ~= 'prioritized' then
    local key = tenantKey(tag, state, queueBase)
    return key, 0, call('ZCARD', key)
  end
  local key = tenantKey(tag, 'waiting', queueBase)
  local waiting = call('ZCOUNT', key, '-inf', LEVEL - 1)
  if state == 'waiting' then return key, 0, waiting end
  return key, waiting, call('ZCARD', key) - waiting
end

function operations.count (tag, ...)
  local counts = {}
  for i, state in ipairs({ ... }) do
    counts[i] = state == 'active' and #listActive(tag, base) or select(3, locate(tag, state))
  end
  return counts
end

-- Returns the ids from one rank to another, both included, in the order that they run or that they finished.
function operations.list (tag, state, from, to)
  if state ~= 'active' then
    local key, offset, count = locate(tag, state)
    to = math.min(tonumber(to), count - 1)
    return tonumber(from) > to and {} or call('ZRANGE', key, offset + from, offset + to)
  end
  local active, ids = listActive(tag, base), {}
  for rank = tonumber(from), math.min(tonumber(to), #active - 1) do ids[#ids + 1] = active[#active - rank] end
  return ids
end

function operations.getWaitingState (id)
  local score = getScore(tenantKey(toTag(id), 'waiting'), id) or getScore(turnsKey, id) or 0
  return score >= LEVEL and 'prioritized' or 'waiting'
end

-- Returns 1 if the job has not failed, and was unfinished when a worker last found its tenant deleted.
function operations.wasKeptForRestore (id, addedAt)
  local deletedAt = tonumber(call('HGET', tenantKey(toTag(id), 'state'), 'deletedAt') or nil)
  if not deletedAt or tonumber(addedAt) > deletedAt or getScore(base .. 'failed', id) then return 0 end
  return (getScore(base .. 'completed', id) or deletedAt) >= deletedAt and 1 or 0
end

function operations.pause (tag)
  noteQueue(tag)
  call('HSET', tenantKey(tag, 'state'), 'paused', 1)
end

function operations.resume (tag)
  if call('HDEL', tenantKey(tag, 'state'), 'paused') == 1 and scheduleFirst(tag, base) then requestCheck(tag) end
end

function operations.isPaused (tag)
  return call('HEXISTS', tenantKey(tag, 'state'), 'paused')
end

-- A schedule ends if its next run is removed.
local function isNextRun (id)
  local schedule, time = string.match(id, '^repeat:(.+):(%d+)$')
  return schedule and getScore(base .. 'repeat', schedule) == tonumber(time)
end

-- Skips the jobs that earlier calls kept. Returns the numbers of jobs that it saw and that it kept.
function operations.drain (tag, state, skip, count)
  local key, kept = tenantKey(tag, state), 0
  local ids = call('ZRANGE', key, skip, skip + math.min(tonumber(count), BATCH) - 1)
  for _, id in ipairs(ids) do
    if not isInState(state, id) then
      call('ZREM', key, id)
    elseif isNextRun(id) or not removeJob(id, tag) then
      kept = kept + 1
    end
  end
  scheduleFirst(tag, base)
  return { #ids, kept }
end

-- Returns the number of jobs that are running and so remain. Those are removed if they are put back.
function operations.purgeJobs (tag, ...)
  local running = 0
  for _, id in ipairs({ ... }) do
    if toTag(id) == tag and call('EXISTS', base .. id) == 1 and not removeJob(id, tag) then
      call('HSET', base .. id, 'tenancyPurged', 1)
      running = running + 1
    end
  end
  return running
end

function operations.purgeIndexes (tag)
  for _, name in ipairs({ 'state', 'waiting', 'delayed', 'completed', 'failed', 'reserved' }) do
    call('UNLINK', tenantKey(tag, name))
  end
  call('UNLINK', limitedKey(tag))
  call('ZREM', checksKey, tag)
end

-- Reads all of the tenant's queues in one step, because a job on one may add a job to another. A delayed job counts if
-- it is a retry or is due by the deadline. A later run of a schedule does not.
function operations.countUnfinished (tag, now, deadline)
  local rows = {}
  for _, name in ipairs(listQueues(tag)) do
    local queueBase, delayed = prefix .. ':' .. name .. ':', 0
    local entries = call('ZRANGE', tenantKey(tag, 'delayed', queueBase), 0, -1, 'WITHSCORES')
    for i = 1, #entries, 2 do
      local id, due = entries[i], math.floor(entries[i + 1] / 4096)
      local latest = tonumber(string.sub(id, 1, 7) == 'repeat:' and now or deadline)
      if due <= latest or call('HEXISTS', queueBase .. id, 'atm') == 1 then delayed = delayed + 1 end
    end
    rows[#rows + 1] = {
      name,
      call('ZCARD', tenantKey(tag, 'waiting', queueBase)),
      #listActive(tag, queueBase),
      delayed,
      call('HEXISTS', tenantKey(tag, 'state', queueBase), 'paused')
    }
  end
  return rows
end
`
