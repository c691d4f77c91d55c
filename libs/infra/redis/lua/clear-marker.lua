-- Removes the marker that wakes a blocked worker, if no job waits. BullMQ sets it with each job that it hands out, in
-- case there are more, so on a quiet queue every job would be followed by a needless wake-up and fetch.
-- Atomic: a job that is added after the check sets the marker again.
--
-- KEYS     1 wait list, 2 marker
-- Returns  nothing
if redis.call("EXISTS", KEYS[1]) == 0 then redis.call("ZREM", KEYS[2], "0") end
