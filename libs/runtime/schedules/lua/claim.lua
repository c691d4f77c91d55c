-- Takes the jobs that are due, and makes each due again later in case the caller dies.
-- Atomic: two executors would otherwise work on the same job.
--
-- KEYS     as put.lua
-- ARGV     1 the most to take, 2 for how many ms
-- Returns  { the id of the latest restore ("" if there was none), ms until another is due (-1: none is),
--            how many are unsaved, the jobs }
local jobs, due, _, unsaved, restored = unpack(KEYS)
local restore = redis.call("GET", restored)
if not restore then return { "", -1, 0, {} } end

local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local taken = {}
for _, id in ipairs(redis.call("ZRANGEBYSCORE", due, "-inf", now, "LIMIT", 0, ARGV[1])) do
  local job = redis.call("HGET", jobs, id)
  if job then
    redis.call("ZADD", due, now + ARGV[2], id)
    taken[#taken + 1] = job
  else
    redis.call("ZREM", due, id)
  end
end
local first = redis.call("ZRANGE", due, 0, 0, "WITHSCORES")[2]
return { restore, first and math.max(first - now, 0) or -1, redis.call("SCARD", unsaved), taken }
