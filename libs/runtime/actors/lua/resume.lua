-- Ends the hold that suspend.lua began.
-- Atomic: an item landing between check and removal would have no reader.
--
-- ARGV     1 the hold's epoch
-- Returns  { outcome, epoch, queue, holder }, the outcome being one of
--          "resumed"    the actor has left Redis, or is scheduled for the items that came meanwhile
--          "overtaken"   a worker took the actor during the hold, and may have read the old files
local actor = read("status", "epoch", "queue")
if not actor.status then return outcome("resumed", actor) end
if actor.epoch ~= ARGV[1] or actor.status ~= "scheduled" then return outcome("overtaken", actor) end
if redis.call("LLEN", mailbox) > 0 then
  schedule(actor, actor.queue)
  return outcome("resumed", actor)
end
redis.call("DEL", state)
return outcome("resumed", {})
