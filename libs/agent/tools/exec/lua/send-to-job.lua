-- Adds to the input that waits for a job's executor.
-- Atomic: the executor may take the input, or the job may be forgotten, between the read and the write.
--
-- KEYS     1 the session's jobs (hash)
-- ARGV     1 id, 2 text, 3 the most bytes that may wait
-- Returns  "sent", or "unknown" or "full" and nothing changed
local jobs, field = KEYS[1], ARGV[1] .. ":input"
if redis.call("HEXISTS", jobs, ARGV[1]) == 0 then return "unknown" end
local input = (redis.call("HGET", jobs, field) or "") .. ARGV[2]
if #input > tonumber(ARGV[3]) then return "full" end
redis.call("HSET", jobs, field, input)
return "sent"
