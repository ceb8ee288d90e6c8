-- Requests for wrk. Arguments: the kind of work, a prefix that makes ids new, how many operations or orders to spread
-- over, and a token.
local work, prefix, operations, count = nil, nil, 1, 0
local plain, token

function init(args)
  work, prefix, operations, token = args[1], args[2], tonumber(args[3]), args[4]
  plain = wrk.format("GET", work == "schema" and "/things/1?limit=10" or "/plain")
end

-- Nine reads to one write.
local function order()
  local path, headers = "/orders/" .. math.random(operations) .. "/", {Authorization = "Token " .. token}
  if count % 10 > 0 then return wrk.format("GET", path, headers) end
  headers["Content-Type"] = "application/json"
  return wrk.format("PATCH", path, headers, '{"title": "Lamp ' .. prefix .. count .. '"}')
end

function request()
  count = count + 1
  if work == "orders" then return order() end
  if work == "plain" or work == "schema" then return plain end
  if work == "scattered" then return wrk.format(count % 2 == 0 and "GET" or "POST", "/any/" .. prefix .. count) end
  local id = string.format("%06x", math.random(0, 0xffffff)) .. prefix .. count
  local path = "/things" .. (operations > 1 and count % operations or "") .. "/" .. id
  return wrk.format("PUT", path, {["Content-Type"] = "application/json"}, '{"amount": 120}')
end

function done(summary, latency)
  local e = summary.errors
  print(summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
        e.connect + e.read + e.write + e.status + e.timeout)
end
