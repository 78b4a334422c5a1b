-- wrk's requests for `benches/blog`. The argument is the percentage of writes.

local writes = 0

function init(arguments)
  writes = tonumber(arguments[1])
  math.randomseed(1)
end

-- From 1 to `count`, with the high ones the likeliest.
local function popular(count)
  return count + 1 - math.floor((count + 1) ^ math.random())
end

local function read(user, article)
  local kind = math.random(100)
  if kind <= 12 then return "/profiles/writer" .. user end
  if kind <= 42 then return article end
  if kind <= 62 then return article .. "/comments" end
  if kind <= 72 then return "/articles?page=" .. math.random(0, 2) end
  if kind <= 82 then return "/articles?topic=topic" .. popular(10) - 1 end
  if kind <= 90 then return "/articles?author=" .. user end
  return "/users/" .. user .. "/timeline"
end

function request()
  local user, article = popular(50), "/articles/post-" .. popular(200)
  if math.random(100) > writes then return wrk.format("GET", read(user, article)) end
  local account = string.format('{"username":"writer%d","bio":"%d"}', user, math.random(1e9))
  return wrk.format("PUT", "/users/" .. user, { ["Content-Type"] = "application/json" }, account)
end
