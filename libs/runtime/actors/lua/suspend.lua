-- Empties an idle actor and keeps workers off it while an operator changes its files.
-- Atomic: a message landing between check and emptying would be lost, and one read before the files have changed
-- would bring the old history back.
--
-- The actor is left scheduled under an epoch whose job the caller has already added, with a delay. Items queue up
-- behind that job, and if the caller dies it runs as any other.
--
-- ARGV     1 epoch, 2 queue, 3 the journal that the caller saw ("" for none)
-- Returns  "suspended"
--          "busy"      a turn is open or due, items wait, or the journal has changed; nothing changed
local actor = read("status", "epoch", "journal", "fence", "owner")
if actor.epoch == ARGV[1] then return "suspended" end
if (actor.status or "idle") ~= "idle" or (actor.journal or "") ~= ARGV[3] or redis.call("LLEN", mailbox) > 0 then
  return "busy"
end

redis.call("DEL", state, history)
redis.call("HSET", state, "format", FIRST_FORMAT, "born", raise(), "status", "scheduled", "epoch", ARGV[1], "queue", ARGV[2],
  "fence", raise(actor.fence))
if actor.owner then redis.call("HSET", state, "owner", actor.owner) end
return "suspended"
