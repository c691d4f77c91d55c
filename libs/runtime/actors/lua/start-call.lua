-- Records that a tool call is about to run.
-- Atomic: of two executors that hold the same job, only one may hear "first".
--
-- ARGV     1 call, 2 claim (unique to this try)
-- Returns  { "started", runs }                      1 for the first run; more if an executor was lost midway
--          { "not_awaited", epoch, queue, holder }   finished or aborted; do not run it
local call, claim = ARGV[1], ARGV[2]
local actor = read("awaiting", "runner", "runs", "status", "epoch", "queue", "holder")
if actor.awaiting ~= call then return outcome("not_awaited", actor) end

local runs = tonumber(actor.runs) or 0
if actor.runner ~= claim then
  runs = runs + 1
  redis.call("HSET", state, "runner", claim, "runs", runs)
end
return { "started", runs }
