-- Reads what a listing shows of an actor.
--
-- Returns  nil if Redis does not hold the actor, else { status, journal, visible messages, last scheduled (ms) }
local actor = read("status", "journal", "base", "skip", "epoch", "born")
if not actor.status then return nil end
local hidden = (tonumber(actor.skip) or 0) - (tonumber(actor.base) or 0)
return { actor.status, actor.journal or "", redis.call("LLEN", history) - hidden, tonumber(actor.epoch) or tonumber(actor.born) }
