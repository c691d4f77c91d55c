-- Reads an actor without its lock.
-- Atomic: the journal, the history and the mailbox come from one moment.
--
-- ARGV     1 "history" to include the visible history
-- Returns  nil if Redis does not hold the actor, else { status, owner, journal, skip, history, mailbox }
drop_if_partial()
local actor = read("status", "owner", "journal", "base", "skip")
if not actor.status then return nil end
local first = (tonumber(actor.skip) or 0) - (tonumber(actor.base) or 0)
local messages = ARGV[1] == "history" and redis.call("LRANGE", history, first, -1) or {}
return { actor.status, actor.owner or "", actor.journal or "", tonumber(actor.skip) or 0, messages, redis.call("LRANGE", mailbox, 0, -1) }
