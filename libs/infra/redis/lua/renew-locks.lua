-- Renews the locks of jobs that a process is working on. A lock that ran out during an outage, or was evicted, is
-- taken again if nobody else has had the job since.
-- Atomic: the job must not go to another process between that check and the new lock.
--
-- KEYS     1 BullMQ's active list, 2 its stalled set, which the checks of Krill 0.1.0 read
-- ARGV     1 the queue's key prefix, 2 the process, 3 lock length (ms), then each job's id and token
-- Returns  how many of the jobs the process still holds
local held = 0
for i = 4, #ARGV, 2 do
  local id, token = ARGV[i], ARGV[i + 1]
  local job = ARGV[1] .. id
  local lock = redis.call("GET", job .. ":lock")
  -- BullMQ notes in `pb` who fetched the job.
  if lock == token or (not lock and redis.call("HGET", job, "pb") == ARGV[2] and redis.call("LPOS", KEYS[1], id)) then
    redis.call("SET", job .. ":lock", token, "PX", ARGV[3])
    redis.call("SREM", KEYS[2], id)
    if not lock then redis.call("HDEL", job, "lapsed") end
    held = held + 1
  end
end
return held
