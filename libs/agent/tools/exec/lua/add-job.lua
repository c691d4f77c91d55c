-- Records a background job unless its session has too many running.
-- Atomic: the session's SubTurns may start jobs on several executors at once.
--
-- KEYS     1 the session's jobs (hash; job-store.ts has the fields)
-- ARGV     1 id, 2 record, 3 the most that may run, 4 lifetime of the key in ms, 5... ids of jobs that were lost
-- Returns  "added", or "too_many" and nothing changed
local jobs, id = KEYS[1], ARGV[1]
local running, lost = 0, {}
for index = 5, #ARGV do lost[ARGV[index]] = true end
for _, field in ipairs(redis.call("HKEYS", jobs)) do
  local is_job = not string.find(field, ":", 1, true)
  if is_job and field ~= id and not lost[field] and redis.call("HEXISTS", jobs, field .. ":exit") == 0 then
    running = running + 1
  end
end
if running >= tonumber(ARGV[3]) then return "too_many" end
redis.call("HSET", jobs, id, ARGV[2])
redis.call("PEXPIRE", jobs, ARGV[4])
return "added"
