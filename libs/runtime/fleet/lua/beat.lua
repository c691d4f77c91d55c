-- Records that a process which takes jobs is running, and names those that have stopped saying so.
-- Atomic: all ages are by one reading of Redis's clock.
--
-- KEYS     1 the latest beat of each process (sorted set, scored by time)
-- ARGV     1 the process, 2 the age at which a process is silent (ms), 3 the age at which it is forgotten (ms)
-- Returns  the silent processes
local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call("ZADD", KEYS[1], now, ARGV[1])
local silent = redis.call("ZRANGE", KEYS[1], 0, now - ARGV[2], "BYSCORE")
if #silent > 0 then redis.call("ZREMRANGEBYSCORE", KEYS[1], 0, now - ARGV[3]) end
return silent
