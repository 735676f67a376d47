/**
 * Lua that orders waiting jobs. A tenant's own order is its sorted set `waiting`. Each job in that set either has a
 * turn, which is its score in BullMQ's `prioritized`, or is parked. A tenant's turns are 1 apart, which is one
 * round, and their fraction is the tenant's place in the round.
 */
export const ROUNDS = `
local function findFirstTurn (key, level)
  local from = level * LEVEL
  return tonumber(call('ZRANGEBYSCORE', key, from + LOWEST, from + LEVEL - 1, 'WITHSCORES', 'LIMIT', 0, 1)[2])
end

-- The smallest difference between two scores of a level.
local function toStep (level)
  return 2 ^ (select(2, math.frexp(math.max(level, 0) * LEVEL + LEVEL - 1)) - 53)
end

-- The turn at the end of the round that starts with the level's first turn. Each other tenant has one job before it.
local function findNextTurn (key, level)
  local first = findFirstTurn(key, level)
  if not first then return level * LEVEL + START end
  local step = toStep(level)
  return call('ZREVRANGEBYSCORE', key, first + (1 - step), first, 'WITHSCORES', 'LIMIT', 0, 1)[2] + step
end

-- Numbers the whole part of the positions from START again, which keeps the order. Returns the highest number.
local function renumber (key, min, max)
  local entries = call('ZRANGEBYSCORE', key, min, max, 'WITHSCORES')
  local position, previous = 0, nil
  for i = 1, #entries, 2 do
    local whole = math.floor(entries[i + 1])
    if whole ~= previous then position = position + 1 end
    previous = whole
    call('ZADD', key, toLevel(whole) * LEVEL + START + position + (entries[i + 1] - whole), entries[i])
  end
  return position
end

local function setTurn (key, level, id, turn)
  local min, max = level * LEVEL + LOWEST, level * LEVEL + LEVEL - 1
  call('ZADD', key, math.max(min, math.min(turn, max)), id)
  if turn <= min or turn >= max then renumber(key, min, max) end
end

-- Gives the tenant's first job a turn within one round. Returns whether the tenant has a waiting job.
local function scheduleFirst (tag, queueBase)
  local waitingKey, key = tenantKey(tag, 'waiting', queueBase), queueBase .. 'prioritized'
  while true do
    local first = call('ZRANGE', waitingKey, 0, 0, 'WITHSCORES')
    local id = first[1]
    if not id then return false end
    local turn = getScore(key, id)
    if turn or call('ZREM', queueBase .. 'waiting-children', id) == 1 then
      local level = toLevel(tonumber(first[2]))
      if turn and level == FRONT then return true end
      local nextTurn = findNextTurn(key, level)
      if not turn or nextTurn < turn then setTurn(key, level, id, nextTurn) end
      if not turn then wakeWorker(queueBase) end
      return true
    end
    -- Another program has taken or removed the job.
    call('ZREM', waitingKey, id)
  end
end

-- A tenant's positions come from a counter, so a job that is put back finds its place still free.
local function nextPosition (tag)
  local stateKey = tenantKey(tag, 'state')
  local count = call('HINCRBY', stateKey, 'counter', 1)
  if count == 1 then noteQueue(tag) end
  if count < LOWEST then return count end
  count = renumber(tenantKey(tag, 'waiting'), '-inf', '+inf') + 1
  call('HSET', stateKey, 'counter', count)
  return count
end

-- While a tenant is blocked, each run of a schedule replaces the run that was put back.
local function dropEarlierRun (id, tag)
  local schedule = string.match(id, '^repeat:(.+):%d+$')
  if not schedule then return end
  local stateKey = tenantKey(tag, 'state')
  local state = call('HMGET', stateKey, 'run:' .. schedule, 'blocked')
  if not state[1] then return end
  call('HDEL', stateKey, 'run:' .. schedule)
  if state[2] and state[1] ~= id and getScore(parkedKey, state[1]) then removeJob(state[1], tag) end
end

-- The tags of the tenants whose jobs this script has enqueued.
local enqueued = {}

local function enqueueFirst (id, level)
  local tag = toTag(id)
  call('ZADD', tenantKey(tag, 'waiting'), level * LEVEL + START - nextPosition(tag), id)
  local turn = findFirstTurn(turnsKey, level)
  setTurn(turnsKey, level, id, turn and turn - 1 or level * LEVEL + START)
end

-- The job's round is the one after that of its tenant's last job. Behind a parked job, it is parked too.
local function enqueueLast (id, level)
  local tag = toTag(id)
  local waitingKey, from = tenantKey(tag, 'waiting'), level * LEVEL
  enqueued[tag] = true
  dropEarlierRun(id, tag)
  local score = from + START + nextPosition(tag)
  while true do
    local last = call('ZREVRANGEBYSCORE', waitingKey, from + LEVEL - 1, from, 'LIMIT', 0, 1)[1]
    local turn = last and getScore(turnsKey, last)
    if turn or not last then
      setTurn(turnsKey, level, id, turn and turn + 1 or findNextTurn(turnsKey, level))
      break
    elseif getScore(parkedKey, last) then
      call('ZADD', parkedKey, score, id)
      break
    end
    call('ZREM', waitingKey, last)
  end
  call('ZADD', waitingKey, score, id)
end
`
