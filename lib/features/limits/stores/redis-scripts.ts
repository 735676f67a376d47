// The Lua scripts of the Redis usage store. account-state.ts has the same rules in TypeScript, and explains them.
//
// Each script takes the app's key prefix, the clock's shift and one JSON object. These keys are a stored format:
//   t:NAME:quotas      hash: a quota's name → "day inDay inMonth total"
//   t:NAME:bytes       string: the stored bytes, if they are known
//   t:NAME:holds       hash: a token → "file bytes isLock expiresAt"
//   t:NAME:keys        hash: an idempotency key → its amount
//   t:NAME:key-expiry  sorted set: the same keys, by the time at which they expire
//   t:NAME:month:DAY   hash: "day:name" → that day's count. DAY is the first of the month
//   purges             sorted set: the marks of purged tenants, by time
//   writer:ID          string: the last batch of a process
import { Script } from '../../../shared/redis/script.js'
import { MAX_NAMES } from '../names.js'
import { DAY_MS } from '../periods.js'
import { ALL_FILES, ALL_FILES_HOLD_MS, HISTORY_DAYS, HOLD_MS, IDEMPOTENCY_MS, MARK_MS } from './store.js'

const PRELUDE = `
  local prefix, given = ARGV[1], cjson.decode(ARGV[3])
  local time = redis.call('TIME')
  local now = time[1] * 1000 + math.floor(time[2] / 1000) + ARGV[2]
  local today = math.floor(now / ${DAY_MS})

  -- Lua itself would write a large number with an exponent.
  local function digits (number) return string.format('%.0f', number) end

  -- The Gregorian calendar repeats every 146097 days. Years start in March here, so that a leap day comes last.
  local function firstOfMonth (day)
    local inEra = (day + 719468) % 146097
    local year = math.floor((inEra - math.floor(inEra / 1460) + math.floor(inEra / 36524)
      - math.floor(inEra / 146096)) / 365)
    local inYear = inEra - (365 * year + math.floor(year / 4) - math.floor(year / 100))
    return day - inYear + math.floor((153 * math.floor((5 * inYear + 2) / 153) + 2) / 5)
  end

  local function keyOf (account, name) return prefix .. 't:' .. account.name .. ':' .. name end
  local function monthKey (account, day) return keyOf(account, 'month:' .. digits(firstOfMonth(day))) end

  local function isPurged (account, since)
    local at = redis.call('ZSCORE', prefix .. 'purges', account.mark)
    return at and (account.hasIncarnation or (since ~= nil and since <= tonumber(at)))
  end

  local function count (account, day, name, amount)
    local key = monthKey(account, day)
    redis.call('HINCRBYFLOAT', key, digits(day) .. ':' .. name, amount)
    redis.call('PEXPIRE', key, digits((firstOfMonth(day) + 31 + ${HISTORY_DAYS}) * ${DAY_MS} - now))
  end

  -- Returns the holds that have not expired, the tokens of those that have, and the stored bytes if they are known.
  local function readStorage (account)
    local holds, expired, stored = {}, {}, tonumber(redis.call('GET', keyOf(account, 'bytes')))
    local fields = redis.call('HGETALL', keyOf(account, 'holds'))
    for i = 1, #fields, 2 do
      local file, bytes, isLock, expiresAt = string.match(fields[i + 1], '(%S+) (%S+) (%S+) (%S+)')
      if tonumber(expiresAt) > now then
        holds[fields[i]] = { file = file, bytes = tonumber(bytes), isLock = isLock == '1' }
      else
        table.insert(expired, fields[i])
        if isLock == '1' then stored = nil end
      end
    end
    return holds, expired, stored
  end`

const ADD = `
  local quotasKey, keysKey, expiryKey = keyOf(account, 'quotas'), keyOf(account, 'keys'), keyOf(account, 'key-expiry')

  local function saveKey (key, amount)
    redis.call('HSET', keysKey, key, digits(amount))
    redis.call('ZADD', expiryKey, digits(now + ${IDEMPOTENCY_MS}), key)
    for _, old in ipairs(redis.call('ZRANGEBYSCORE', expiryKey, '-inf', digits(now), 'LIMIT', 0, 10)) do
      redis.call('HDEL', keysKey, old)
      redis.call('ZREM', expiryKey, old)
    end
    redis.call('PEXPIRE', keysKey, ${IDEMPOTENCY_MS})
    redis.call('PEXPIRE', expiryKey, ${IDEMPOTENCY_MS})
  end

  function run.add (op)
    local text = redis.call('HGET', quotasKey, op.name)
    local day, inDay, inMonth, total = string.match(text or '0 0 0 0', '(%S+) (%S+) (%S+) (%S+)')
    day, inDay, inMonth, total = tonumber(day), tonumber(inDay), tonumber(inMonth), tonumber(total)
    if today > day then
      if firstOfMonth(today) > day then inMonth = 0 end
      day, inDay = today, 0
    end
    local used = op.per == 'day' and inDay or op.per == 'month' and inMonth or total
    if op.key and (tonumber(redis.call('ZSCORE', expiryKey, op.key)) or 0) > now then
      local earlier = tonumber(redis.call('HGET', keysKey, op.key))
      if earlier then return earlier == op.amount and 'ok' or 'conflict', used end
    end
    if op.amount > 0 and (op.amount > op.max - used or op.amount > ${Number.MAX_SAFE_INTEGER} - total) then
      return 'exceeded', used
    end
    local change = math.max(op.amount, 0 - used)
    if change ~= 0 then
      if not text and redis.call('HLEN', quotasKey) >= ${MAX_NAMES} then return 'too-many-names', used end
      local function move (value) return ' ' .. digits(math.max(0, value + change)) end
      redis.call('HSET', quotasKey, op.name, digits(day) .. move(inDay) .. move(inMonth) .. move(total))
      count(account, today, op.name, digits(change))
    end
    if op.key then saveKey(op.key, op.amount) end
    return 'ok', used + change
  end`

const STORAGE = `
  local holdsKey, bytesKey = keyOf(account, 'holds'), keyOf(account, 'bytes')
  local holds, expired, stored = readStorage(account)

  local function setStored (bytes)
    stored = bytes
    if bytes then redis.call('SET', bytesKey, digits(bytes)) else redis.call('DEL', bytesKey) end
  end

  local function setHold (token, hold)
    holds[token] = hold
    if not hold then return redis.call('HDEL', holdsKey, token) end
    local expiresAt = now + (hold.file == '${ALL_FILES}' and ${ALL_FILES_HOLD_MS} or ${HOLD_MS})
    local fields = { hold.file, digits(hold.bytes), hold.isLock and '1' or '0', digits(expiresAt) }
    redis.call('HSET', holdsKey, token, table.concat(fields, ' '))
  end

  if #expired > 0 then setStored(stored) end
  for _, token in ipairs(expired) do setHold(token, nil) end

  function run.reserve (op)
    local held, heldByFile, hasLocks, isBlocked = holds[op.token], {}, false, false
    for token, other in pairs(holds) do
      if token ~= op.token then
        if other.file ~= op.file then heldByFile[other.file] = math.max(other.bytes, heldByFile[other.file] or 0) end
        hasLocks = hasLocks or other.isLock
        isBlocked = isBlocked or (other.isLock and (other.file == op.file or other.file == '${ALL_FILES}'))
      end
    end
    local used = stored
    if used and op.file ~= '${ALL_FILES}' then
      for _, bytes in pairs(heldByFile) do used = used + bytes end
    end
    if op.limit and op.bytes > (held and held.bytes or 0) and (not used or op.bytes > op.limit - used) then
      setHold(op.token, nil)
      return used and 'exceeded' or 'unmeasured', used
    end
    local isLock = (held and held.isLock) or (op.lock and not isBlocked)
    setHold(op.token, { file = op.file, bytes = op.bytes, isLock = isLock })
    local isBusy = op.lock and (not isLock or (op.file == '${ALL_FILES}' and hasLocks))
    return isBusy and 'busy' or 'ok', used
  end

  function run.renew (op)
    if not holds[op.token] then return 'lost' end
    setHold(op.token, holds[op.token])
    return 'ok'
  end

  function run.settle (op)
    local hasLock, change = holds[op.token] and holds[op.token].isLock, op.change or 0
    setHold(op.token, nil)
    if op.total then
      if hasLock then setStored(op.total) end
      return hasLock and 'ok' or 'lost'
    end
    if op.isUnknown or (change ~= 0 and not hasLock) then
      setStored(nil)
      for token, other in pairs(holds) do
        if other.file == '${ALL_FILES}' then setHold(token, nil) end
      end
    elseif stored and change ~= 0 then
      setStored(stored + change >= 0 and stored + change or nil)
    end
    return 'ok'
  end`

/** Replies with the time, and then, unless the tenant is purged, a status and a number for each operation. */
export const APPLY: Script = new Script(`${PRELUDE}
  local account, run, results = given.account, {}, {}
  if isPurged(account) then return { digits(now) } end
  ${ADD}
  ${STORAGE}
  for i, op in ipairs(given.operations) do
    local status, used = run[op.type](op)
    results[i] = { status, used and digits(used) or '' }
  end
  return { digits(now), results }`)

export const FLUSH: Script = new Script(`${PRELUDE}
  local writerKey = prefix .. 'writer:' .. given.writer
  if given.sequence > (tonumber(redis.call('GET', writerKey)) or 0) then
    redis.call('SET', writerKey, digits(given.sequence), 'PX', '${MARK_MS}')
    for _, entry in ipairs(given.entries) do
      if not isPurged(entry.account, entry.since) then
        for name, amount in pairs(entry.counts) do count(entry.account, entry.day, name, amount) end
      end
    end
  end
  return { digits(now) }`)

/** Replies with the time, the writer's last batch, and each tenant's stored bytes, quotas and months, or nothing. */
export const READ: Script = new Script(`${PRELUDE}
  local accounts = {}
  for i, account in ipairs(given.accounts) do
    accounts[i] = {}
    if not isPurged(account) then
      local _, _, stored = readStorage(account)
      local months = {}
      for j, day in ipairs(given.months) do months[j] = redis.call('HGETALL', monthKey(account, day)) end
      accounts[i] = { stored and digits(stored) or '', redis.call('HGETALL', keyOf(account, 'quotas')), months }
    end
  end
  return { digits(now), redis.call('GET', prefix .. 'writer:' .. given.writer) or '0', accounts }`)

/** It deletes before it marks, because a full server refuses only a script whose first write needs memory. */
export const PURGE: Script = new Script(`${PRELUDE}
  local account = given.account
  for _, name in ipairs({ 'quotas', 'bytes', 'holds', 'keys', 'key-expiry' }) do
    redis.call('UNLINK', keyOf(account, name))
  end
  for day = today - ${HISTORY_DAYS} - 62, today + 62, 28 do redis.call('UNLINK', monthKey(account, day)) end
  redis.call('ZREMRANGEBYSCORE', prefix .. 'purges', '-inf', digits(now - ${MARK_MS}))
  redis.call('ZADD', prefix .. 'purges', digits(now), account.mark)
  return { digits(now) }`)
