-- Puts the jobs whose holders are lost back at the head of their queue. It stands in for BullMQ's stalled check,
-- which cannot tell a dead process from one that could not reach Redis.
-- Atomic: a job is never on both lists or on neither, and one whose lock was just renewed stays.
--
-- KEYS     1 active list, 2 wait list, 3 marker (wakes a blocked worker), 4 stalled-check (spaces the checks out)
-- ARGV     1 the queue's key prefix, 2 lock length (ms), 3 what the silent processes answered (JSON), each one of
--            "gone"      its jobs move at once
--            "no_answer" its jobs move when their locks have run out
--            "alive"     its jobs stay
--          4 "now" to check even if another process just did, 5 how long any other holder has to take a lapsed lock again
-- Returns  how many jobs moved
local active, lock_ms, answers = KEYS[1], tonumber(ARGV[2]), cjson.decode(ARGV[3])
if redis.call("EXISTS", active) == 0 then return 0 end
if not redis.call("SET", KEYS[4], 1, "NX", "PX", math.ceil(lock_ms / 5)) and ARGV[4] ~= "now" then return 0 end

local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function is_lost(job)
  local lock = redis.call("GET", job .. ":lock")
  if lock then return answers[string.match(lock, "^[^:]*")] == "gone" end
  if redis.call("EXISTS", job) == 0 then return true end
  local answer = answers[redis.call("HGET", job, "pb") or ""]
  if answer then return answer ~= "alive" end
  redis.call("HSETNX", job, "lapsed", now)
  return now - redis.call("HGET", job, "lapsed") > tonumber(ARGV[5])
end

local moved = 0
for _, id in ipairs(redis.call("LRANGE", active, 0, -1)) do
  local job = ARGV[1] .. id
  if is_lost(job) then
    redis.call("DEL", job .. ":lock")
    redis.call("HDEL", job, "lapsed", "pb")
    redis.call("LREM", active, 1, id)
    if redis.call("EXISTS", job) == 1 then redis.call("RPUSH", KEYS[2], id) end
    moved = moved + 1
  end
end
if moved > 0 then redis.call("ZADD", KEYS[3], 0, "0") end
return moved
