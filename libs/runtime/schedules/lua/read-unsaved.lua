-- Reads a job whose record is behind.
-- Atomic: a job that Redis has lost must not be taken for one that was removed.
--
-- KEYS     as put.lua
-- ARGV     1 id
-- Returns  the job, "" if it was removed, or nil if there is nothing to save
if redis.call("SISMEMBER", KEYS[4], ARGV[1]) == 0 then return nil end
return redis.call("HGET", KEYS[1], ARGV[1]) or ""
