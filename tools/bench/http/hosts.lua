-- Arguments: the number of tenants, and their host with %d for the index.
local requests = {}
local last = 0

function init(args)
  for index = 0, tonumber(args[1]) - 1 do
    requests[index + 1] = wrk.format("GET", "/", { Host = string.format(args[2], index) })
  end
  -- In creation order, each tenant would lie next to the last in memory, which real traffic never grants.
  math.randomseed(1)
  for index = #requests, 2, -1 do
    local other = math.random(index)
    requests[index], requests[other] = requests[other], requests[index]
  end
end

function request()
  last = last % #requests + 1
  return requests[last]
end

function done(summary)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  io.write(string.format("answered %d failed %d\n", summary.requests, failures))
end
