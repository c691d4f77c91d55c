-- Books one model call and frees its reservation.
-- Atomic: the totals, the caps and the record to publish agree, whichever process dies.
--
-- KEYS     1 unpublished records (hash), 2 the channel's totals for the day (hash), 3 the day's spending,
--          4 channels (set), 5... the call's reservations
-- ARGV     1 call, 2 record (JSON), 3 channel, 4 row of the totals, 5 what to add to it (JSON list),
--          6 the amount spent, 7 seconds to keep the totals, 8... the scopes that spent it
-- Returns  nothing. A repeat changes nothing, since the record stays until its sender has heard back.
for i = 5, #KEYS do redis.call("HDEL", KEYS[i], ARGV[1]) end
if redis.call("HSETNX", KEYS[1], ARGV[1], ARGV[2]) == 0 then return end

local totals = cjson.decode(redis.call("HGET", KEYS[2], ARGV[4]) or "[]")
for i, amount in ipairs(cjson.decode(ARGV[5])) do totals[i] = string.format("%.0f", (totals[i] or 0) + amount) end
redis.call("HSET", KEYS[2], ARGV[4], "[" .. table.concat(totals, ",") .. "]")
redis.call("EXPIRE", KEYS[2], ARGV[7], "NX")
redis.call("SADD", KEYS[4], ARGV[3])

if ARGV[6] == "0" then return end
for i = 8, #ARGV do redis.call("HINCRBY", KEYS[3], ARGV[i], ARGV[6]) end
redis.call("EXPIRE", KEYS[3], 2 * 86400, "NX")
