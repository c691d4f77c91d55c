-- Reads what the archive lacks: the finished turns, never the open one, which an abort may yet roll back.
-- Atomic: `edits` names exactly this content, so that marking it saved cannot cover a later change.
--
-- ARGV     1 "messages" to include them
-- Returns  nil if the files are up to date, else { born, edits, replace (0 or 1), first, skip, owner, journal, messages }
local actor = read("edits", "saved", "cleared", "base", "skip", "settled", "owner", "journal", "born")
local edits, saved = tonumber(actor.edits) or 0, tonumber(actor.saved) or 0
if edits == saved then return nil end

local replace = (tonumber(actor.cleared) or 0) > saved
local base, skip = tonumber(actor.base) or 0, tonumber(actor.skip)
local first, count = replace and skip or base, tonumber(actor.settled) - base
local messages = count > 0 and ARGV[1] == "messages" and redis.call("LRANGE", history, first - base, count - 1) or {}
return { actor.born, edits, replace and 1 or 0, first, skip, actor.owner or "", actor.journal, messages }
