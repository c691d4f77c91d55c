-- Notes that a job's record was written. If the job has changed meanwhile, it is unsaved again.
-- Atomic: a slow writer may have replaced a newer record with its older one.
--
-- KEYS     as put.lua
-- ARGV     1 id, 2 the job as written ("" if its record was deleted)
-- Returns  1 if the record is current, else 0
local jobs, _, _, unsaved, restored = unpack(KEYS)
if redis.call("EXISTS", restored) == 0 then return 1 end
local is_current = (redis.call("HGET", jobs, ARGV[1]) or "") == ARGV[2]
redis.call(is_current and "SREM" or "SADD", unsaved, ARGV[1])
return is_current and 1 or 0
