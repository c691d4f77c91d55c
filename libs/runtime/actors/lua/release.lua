-- Gives up the lock, unless the mailbox holds items that the holder has not seen. The outbox is done by now.
-- Atomic: an item landing between check and release would have no reader.
--
-- ARGV     1 fence, 2 items known, 3 idle time before eviction (ms), 4 what becomes of the actor:
--            "idle", "waiting", "scheduled" (another worker carries on) or "gone" (a finished SubTurn),
--          5 the queue to be scheduled on
-- Returns  { outcome, epoch, queue, holder }, the outcome being one of
--          "released"
--          "mail"       lock kept; read the mailbox and carry on
--          "not_owner"  nothing changed; stop (a resend after release lands here)
local fence, known, ttl_ms, status = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]
local actor = read("status", "fence", "epoch", "queue")
if not holds(actor, fence) then return outcome("not_owner", actor) end
if status ~= "scheduled" and redis.call("LLEN", mailbox) > known then return outcome("mail", actor) end

if status == "gone" then
  -- The ids seen stay, so that a repeated start does not run the SubTurn again.
  redis.call("DEL", state, mailbox, history)
  return outcome("released", actor)
end
redis.call("HSET", state, "status", status, "outbox", "", "holder", "")
if status == "scheduled" then schedule(actor, ARGV[5]) else expire_if_saved(ttl_ms) end
return outcome("released", actor)
