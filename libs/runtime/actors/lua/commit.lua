-- Writes one step of a turn, and returns the items that arrived meanwhile.
-- Atomic: a reply enters the outbox with the history that produced it, and as its messages leave the mailbox.
--
-- ARGV     1 fence, 2 one more than the writes made under that fence, 3 items known once it is applied,
--          4 change (JSON; empty to only read, and say that the outbox is done),
--          5 journal, 6 outbox, 7... messages to append
--          The change holds:
--            taken     mailbox positions to remove;  dequeued  how many of them counted as queued
--            base      set when the history is loaded;  keep  drop messages from this sequence number on
--            format, skip, finishedEnd (as `settled`), busy, awaiting, edited, cleared, progressed   see the prelude
-- Returns  { "committed", new items }
--          { "not_owner" }   nothing changed; stop. Also if Redis has lost writes that the caller builds on.
local fence, known = ARGV[1], tonumber(ARGV[3])
local id = fence .. "." .. ARGV[2]
local actor = read("status", "fence", "commit", "base")
if not holds(actor, fence) then return { "not_owner" } end
local follows = ARGV[2] == "1" or actor.commit == id or actor.commit == fence .. "." .. (ARGV[2] - 1)
if not follows or redis.call("LLEN", mailbox) < known then return { "not_owner" } end

if ARGV[4] ~= "" and actor.commit ~= id then
  local change = cjson.decode(ARGV[4])
  local fields = { "commit", id, "wrote", now(), "journal", ARGV[5], "outbox", ARGV[6], "skip", change.skip,
    "settled", change.finishedEnd, "busy", change.busy and 1 or 0, "format", change.format }
  local function set(name, value)
    fields[#fields + 1] = name
    fields[#fields + 1] = value
  end

  for _, position in ipairs(change.taken) do redis.call("LSET", mailbox, position, "") end
  if #change.taken > 0 then redis.call("LREM", mailbox, #change.taken, "") end
  if change.dequeued > 0 then redis.call("HINCRBY", state, "queued", -change.dequeued) end

  if change.base then set("base", change.base) end
  if change.keep then
    local count = change.keep - (change.base or tonumber(actor.base) or 0)
    if count > 0 then redis.call("LTRIM", history, 0, count - 1) else redis.call("DEL", history) end
  end
  for i = 7, #ARGV do redis.call("RPUSH", history, ARGV[i]) end

  if change.edited then
    local edits = redis.call("HINCRBY", state, "edits", 1)
    if change.cleared then set("cleared", edits) end
  end
  if change.awaiting then
    set("awaiting", change.awaiting)
    set("runs", 0)
  end
  if change.progressed then set("strikes", 0) end
  redis.call("HSET", state, unpack(fields))
elseif ARGV[4] == "" and redis.call("HSTRLEN", state, "outbox") > 0 and redis.call("LLEN", mailbox) == known then
  -- New items lead to a commit at once, so reading them need not wait for the disk.
  redis.call("HSET", state, "outbox", "")
end
return { "committed", redis.call("LRANGE", mailbox, known, -1) }
