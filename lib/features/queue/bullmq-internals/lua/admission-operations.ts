/** Lua that puts back a job which a worker has taken and may not start. */
export const ADMISSION_OPERATIONS = `
-- A job that does not start must not count towards the rate limit that all tenants share.
local function returnLimiterToken (id)
  local window = call('HGET', base .. id, 'tenancyWindow')
  if not window then return end
  call('HDEL', base .. id, 'tenancyWindow')
  local isSameWindow = window == call('HGET', base .. 'tenancy:state', 'window')
  if isSameWindow and tonumber(call('GET', base .. 'limiter') or 0) > 0 then call('DECR', base .. 'limiter') end
end

-- Returns a running job to its place among its tenant's jobs, without using an attempt. Returns whether it is there.
local function putBack (id, tag)
  local key = base .. id
  call('DEL', key .. ':lock')
  call('SREM', base .. 'stalled', id)
  returnLimiterToken(id)
  local fields = call('HMGET', key, 'tenancyPosition', 'tenancyPurged')
  if fields[2] then return not removeJob(id, tag) end
  if call('LREM', base .. 'active', 1, id) == 0 then return false end
  local score = fields[1] or START - nextPosition(tag)
  call('HDEL', key, 'processedOn')
  call('ZADD', tenantKey(tag, 'waiting'), score, id)
  call('ZADD', parkedKey, score, id)
  addEvent('MAXLEN', '~', 10000, '*', 'event', 'waiting', 'jobId', id, 'prev', 'active')
  return true
end

-- Taking a run of a schedule has added the next run. Only one of them may wait for the tenant.
local function keepOneRun (id, tag)
  local schedule = string.match(id, '^repeat:(.+):%d+$')
  if not schedule then return end
  local stateKey, waitingKey = tenantKey(tag, 'state'), tenantKey(tag, 'waiting')
  local earlier = call('HGET', stateKey, 'run:' .. schedule) or id
  local latest = 'repeat:' .. schedule .. ':' .. (call('ZSCORE', base .. 'repeat', schedule) or '')
  if (earlier ~= id and getScore(waitingKey, earlier)) or (latest ~= id and getScore(waitingKey, latest)) then
    removeJob(id, tag)
  else
    call('HSET', stateKey, 'run:' .. schedule, id)
  end
end

-- Parks the tenant's jobs until a check finds that they can run. The first check is after wait milliseconds.
function operations.block (tag, scope, now, wait)
  call('HSET', tenantKey(tag, 'state'), 'blocked', wait, 'scope', scope)
  call('ZADD', checksKey, now + wait, tag)
end

function operations.noteDeleted (tag, now)
  local stateKey = tenantKey(tag, 'state')
  if call('EXISTS', stateKey) == 1 then call('HSET', stateKey, 'deletedAt', now) end
end

function operations.park (id, token, scope, now, wait, isDeleted)
  local tag = toTag(id)
  if call('GET', base .. id .. ':lock') ~= token or not putBack(id, tag) then return end
  operations.block(tag, scope, now, wait)
  if isDeleted == '1' then operations.noteDeleted(tag, now) end
  keepOneRun(id, tag)
  releaseSlot(tag)
end

-- Returns 1 if the caller must now delay the job. A job whose tenant was purged is removed instead, and so is a run of
-- a schedule while an earlier run is postponed.
function operations.preparePostponing (id, token)
  if call('GET', base .. id .. ':lock') ~= token then return 0 end
  local tag, schedule = toTag(id), string.match(id, '^repeat:(.+):%d+$')
  local stateKey = tenantKey(tag, 'state')
  local earlier = schedule and call('HGET', stateKey, 'postponed:' .. schedule)
  local isSurplus = earlier and earlier ~= id and getScore(base .. 'delayed', earlier)
  returnLimiterToken(id)
  if isSurplus or call('HEXISTS', base .. id, 'tenancyPurged') == 1 then
    call('DEL', base .. id .. ':lock')
    removeJob(id, tag)
    releaseSlot(tag)
    return 0
  end
  if schedule then call('HSET', stateKey, 'postponed:' .. schedule, id) end
  return 1
end

-- Leaves a job to another worker.
function operations.giveBack (id, token)
  local tag = toTag(id)
  if call('GET', base .. id .. ':lock') ~= token or not putBack(id, tag) then return end
  releaseSlot(tag)
  scheduleFirst(tag, base)
  requestCheck(tag)
end

-- Returns 1 if a job that was taken may start under its tenant's limit. Otherwise it is put back.
function operations.admit (id, token, scope, limit)
  if call('GET', base .. id .. ':lock') ~= token then return 0 end
  local tag = toTag(id)
  local stateKey = tenantKey(tag, 'state')
  local position = tonumber(call('HGET', base .. id, 'tenancyPosition') or nil)
  local isOvertaking = position and toLevel(position) ~= FRONT and
    call('ZCOUNT', tenantKey(tag, 'waiting'), toLevel(position) * LEVEL, position) > 0
  if not isOvertaking and countSlots(tag, id) < tonumber(limit) then
    if (call('HGET', stateKey, 'limit') or limit) ~= limit then
      call('HSET', stateKey, 'limit', limit)
      scheduleFirst(tag, base)
    end
    return 1
  end
  if putBack(id, tag) then
    call('HSET', stateKey, 'limit', limit, 'scope', scope)
    call('ZADD', checksKey, 'NX', 0, tag)
    releaseSlot(tag)
    scheduleFirst(tag, base)
  end
  return 0
end
`
