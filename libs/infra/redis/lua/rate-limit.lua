-- Counts one event against a limit per sliding minute. Stands alone: its one key is not an actor's.
-- Atomic: two processes must not both take the last place.
--
-- KEYS     1 events of the last minute (sorted set, scored by time)
-- ARGV     1 limit, 2 the event's id; an id that was counted passes again
-- Returns  0 if counted, else the milliseconds until a place is free
local MINUTE_MS = 60000
local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)

redis.call("ZREMRANGEBYSCORE", KEYS[1], 0, now - MINUTE_MS)
if redis.call("ZSCORE", KEYS[1], ARGV[2]) then return 0 end
if redis.call("ZCARD", KEYS[1]) >= tonumber(ARGV[1]) then
  return redis.call("ZRANGE", KEYS[1], 0, 0, "WITHSCORES")[2] + MINUTE_MS - now
end
redis.call("ZADD", KEYS[1], now, ARGV[2])
redis.call("PEXPIRE", KEYS[1], MINUTE_MS)
return 0
