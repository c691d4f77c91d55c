-- For a job's executor: stores new output and the job's state, and takes the input that waits.
-- Atomic: output must not land between a reader's look and its delete, nor revive a job that was killed.
--
-- KEYS     1 the session's jobs (hash)
-- ARGV     1 id, 2 record, 3 start of the new output, 4 bytes skipped after it, 5 its end, 6 bytes kept at each end,
--          7 the exit, or "" while it runs, 8 lifetime of the key in ms
-- Returns  the input, which may be ""; or nil if the job is forgotten and must be killed
local jobs, id, room = KEYS[1], ARGV[1], tonumber(ARGV[6])
if redis.call("HEXISTS", jobs, id) == 0 then return nil end
redis.call("HSET", jobs, id, ARGV[2])
redis.call("PEXPIRE", jobs, ARGV[8])
if ARGV[7] ~= "" then redis.call("HSET", jobs, id .. ":exit", ARGV[7]) end

if ARGV[3] ~= "" then
  local old = redis.call("HMGET", jobs, id .. ":start", id .. ":skipped", id .. ":end")
  -- Where either has a gap, there is at least `room` before and after it, so the gap falls in the part that is cut.
  local all = (old[1] or "") .. (old[3] or "") .. ARGV[3] .. ARGV[5]
  local cut = math.max(0, #all - 2 * room)
  local skipped = (tonumber(old[2]) or 0) + tonumber(ARGV[4]) + cut
  redis.call("HSET", jobs, id .. ":start", string.sub(all, 1, room), id .. ":skipped", string.format("%d", skipped),
    id .. ":end", string.sub(all, room + cut + 1))
end

local input = redis.call("HGET", jobs, id .. ":input")
redis.call("HDEL", jobs, id .. ":input")
return input or ""
